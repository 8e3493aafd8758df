//! The most memory that h2 can be holding for one connection.
//!
//! Our settings bound it, but charging every connection that bound would leave room for only a few hundred. So this
//! follows the type and the length of each frame that arrives (RFC 9113 section 4.1), and charges for what the client
//! has really sent. It only counts: h2 alone reads and answers the frames.

const KIB: usize = 1 << 10;

/// h2's buffers for writing, for reading and for Huffman codes, and its state.
const BASE: usize = 34 * KIB;
/// How far the read buffers of rustls and h2 grow for frames of the largest size.
const READ_BUFFERS: usize = 96 * KIB;
/// h2's record of a stream or of a piece of data. The table of these never shrinks.
const RECORD: usize = KIB;
/// One byte of a header block can stand for a whole header, which takes this much in a `HeaderMap`.
const BYTES_PER_HEADER: usize = 160;
/// The `HeaderMap` of the longest list of headers that we allow.
const LARGEST_HEADER_MAP: usize = 384 * KIB;
/// A connection that has decoded this much lets its streams and the other connections run before it reads on.
const BURST: usize = 64 * KIB;
/// How much a client may send without emptying its header table, before it is asked to open a new connection.
const BYTES_WITH_A_HEADER_TABLE: usize = 512 * KIB;

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEAD_BYTES: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const PUSH_PROMISE: u8 = 5;
const CONTINUATION: u8 = 9;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
const PADDED_OR_PRIORITY: u8 = 0x28;
/// The start of a header block that sets the size of the table to zero (RFC 7541 section 6.3).
const EMPTY_THE_TABLE: u8 = 0x20;

#[derive(Default)]
pub struct Http2Memory {
    received: usize,
    /// The head of the frame that is arriving, and how much of it is here.
    head: [u8; FRAME_HEAD_BYTES],
    head_bytes: usize,
    /// How much of that frame's payload is here.
    payload_bytes: usize,
    header_table: HeaderTable,
    /// The length of the header block that is not finished yet, and of the longest so far.
    block: usize,
    longest_block: usize,
    /// The newest stream, and what has been decoded for older ones: trailers, which wait until their body is read.
    newest_stream: u32,
    trailers: usize,
    /// What h2 holds of the latest frames until their streams have run, and how many records that is.
    decoded: usize,
    records: usize,
    most_records: usize,
}

/// Each entry of the client's header table can keep a whole read buffer alive. Our settings ask for an empty table, but
/// h2 enforces that only once the client has acknowledged them and emptied the table.
#[derive(Default, PartialEq)]
enum HeaderTable {
    #[default]
    InUse,
    Acknowledged,
    Empty,
}

impl Http2Memory {
    pub fn bytes(&self) -> usize {
        let twice_received = self.received.saturating_mul(2);
        let read_buffers =
            if self.header_table == HeaderTable::Empty { twice_received.min(READ_BUFFERS) } else { twice_received };
        let headers = header_map(self.block) + 2 * self.longest_block + self.trailers;
        BASE + read_buffers + headers + self.decoded + self.most_records * RECORD
    }

    pub fn has_had_a_burst(&self) -> bool {
        self.decoded >= BURST
    }

    /// Says that the streams have taken what was decoded for them.
    pub fn forget_decoded(&mut self) {
        self.decoded = 0;
        self.records = 0;
    }

    pub fn needs_a_new_connection(&self) -> bool {
        self.header_table != HeaderTable::Empty && self.received > BYTES_WITH_A_HEADER_TABLE
    }

    /// Takes note of bytes that h2 is about to read, while so many requests are in flight.
    pub fn note(&mut self, bytes: &[u8], requests: usize) {
        let of_preface = PREFACE.len().saturating_sub(self.received).min(bytes.len());
        self.received = self.received.saturating_add(bytes.len());
        self.decoded += 2 * bytes.len();
        if requests == 0 && self.records == 0 {
            self.trailers = 0;
        }
        let mut rest = &bytes[of_preface..];
        while !rest.is_empty() {
            let taken = if self.head_bytes < FRAME_HEAD_BYTES { self.note_head(rest) } else { self.note_payload(rest) };
            rest = &rest[taken..];
            if self.head_bytes == FRAME_HEAD_BYTES && self.payload_bytes == self.payload_length() {
                self.end_frame();
            }
        }
        self.most_records = self.most_records.max(requests + self.records);
    }

    fn payload_length(&self) -> usize {
        u32::from_be_bytes([0, self.head[0], self.head[1], self.head[2]]) as usize
    }

    fn type_and_flags(&self) -> (u8, u8) {
        (self.head[3], self.head[4])
    }

    fn note_head(&mut self, bytes: &[u8]) -> usize {
        let taken = bytes.len().min(FRAME_HEAD_BYTES - self.head_bytes);
        self.head[self.head_bytes..][..taken].copy_from_slice(&bytes[..taken]);
        self.head_bytes += taken;
        taken
    }

    fn note_payload(&mut self, bytes: &[u8]) -> usize {
        let taken = bytes.len().min(self.payload_length() - self.payload_bytes);
        let (kind, flags) = self.type_and_flags();
        let starts_a_block = kind == HEADERS && flags & PADDED_OR_PRIORITY == 0 && self.payload_bytes == 0;
        if starts_a_block && bytes[0] == EMPTY_THE_TABLE && self.header_table == HeaderTable::Acknowledged {
            self.header_table = HeaderTable::Empty;
        }
        if matches!(kind, HEADERS | PUSH_PROMISE | CONTINUATION) {
            self.block += taken;
            self.longest_block = self.longest_block.max(self.block);
        }
        self.payload_bytes += taken;
        taken
    }

    fn end_frame(&mut self) {
        match self.type_and_flags() {
            (SETTINGS, flags) if flags & ACK != 0 && self.header_table == HeaderTable::InUse => {
                self.header_table = HeaderTable::Acknowledged;
            }
            (HEADERS | PUSH_PROMISE | CONTINUATION, flags) if flags & END_HEADERS != 0 => {
                self.end_block();
            }
            (DATA, _) => {
                self.decoded += RECORD;
                self.records += 1;
            }
            _ => {}
        }
        self.head_bytes = 0;
        self.payload_bytes = 0;
    }

    fn end_block(&mut self) {
        let map = header_map(std::mem::take(&mut self.block));
        let stream = u32::from_be_bytes([self.head[5] & 0x7f, self.head[6], self.head[7], self.head[8]]);
        if stream <= self.newest_stream {
            self.trailers += map;
        }
        self.newest_stream = self.newest_stream.max(stream);
        self.decoded += RECORD + map;
        self.records += 1;
    }
}

/// The most that a header block of this length takes once it is decoded.
fn header_map(block: usize) -> usize {
    (block * BYTES_PER_HEADER).min(LARGEST_HEADER_MAP)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
    }

    /// The charge once the frames have arrived and their streams have run. It must not depend on how they were cut.
    fn after(frames: &[Vec<u8>]) -> Http2Memory {
        let bytes = [PREFACE, &frames.concat()].concat();
        let [whole, bytewise, uneven] = [bytes.len(), 1, 7].map(|size| {
            let mut memory = Http2Memory::default();
            bytes.chunks(size).for_each(|piece| memory.note(piece, 0));
            memory.forget_decoded();
            memory
        });
        assert_eq!([bytewise.bytes(), uneven.bytes()], [whole.bytes(); 2]);
        whole
    }

    #[test]
    fn a_header_block_is_charged_for_as_long_as_it_is_unfinished() {
        let unfinished = frame(HEADERS, 0, &[0xbe; 1900]);
        assert!(after(std::slice::from_ref(&unfinished)).bytes() > 300 * KIB);
        assert!(after(&[unfinished, frame(CONTINUATION, END_HEADERS, b"")]).bytes() < 50 * KIB);
    }

    #[test]
    fn trailers_stay_charged_while_a_request_is_in_flight() {
        let mut memory = after(&[frame(HEADERS, END_HEADERS, b"abc"), frame(HEADERS, END_HEADERS, &[0xbe; 1900])]);
        memory.note(&frame(0x55, 0, b""), 1);
        assert!(memory.bytes() > 300 * KIB);
        memory.note(&frame(0x55, 0, b""), 0);
        assert!(memory.bytes() < 50 * KIB);
    }

    #[test]
    fn all_that_was_sent_is_charged_until_the_table_is_emptied_for_good() {
        let (ack, padding) = (frame(SETTINGS, ACK, b""), frame(0x55, 0, &vec![0; 600 * KIB]));
        let emptying = |flags| frame(HEADERS, END_HEADERS | flags, &[EMPTY_THE_TABLE, 0x82]);
        let honest = after(&[ack.clone(), emptying(0), padding.clone()]);
        assert!(honest.bytes() < 140 * KIB && !honest.needs_a_new_connection());
        // h2 lets the table grow again before the acknowledgement, and with these flags the byte is no part of the block.
        for [first, second] in [[emptying(0), ack.clone()], [ack.clone(), emptying(0x08)], [ack, emptying(0x20)]] {
            let memory = after(&[first, second, padding.clone()]);
            assert!(memory.bytes() > 1200 * KIB && memory.needs_a_new_connection());
        }
    }
}
