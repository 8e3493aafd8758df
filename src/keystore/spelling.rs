//! Members as people spell them.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use zeroize::Zeroizing;

use crate::jose::SecretBytes;
use crate::jose::alg::{Curve, Kind, Named, same_name};
use crate::jose::rsa_key::without_leading_zeros;

pub const BINARY_MEMBERS: [&str; 14] = ["n", "e", "d", "p", "q", "dp", "dq", "qi", "x", "y", "k", "pub", "priv", "x5c"];

/// .NET writes `Kty` and `KeyOps`, and hands type `retire-at`. Passing over those would be a silent misread.
pub fn same_member(known: &str, written: &str) -> bool {
    fn fold(name: &str) -> impl Iterator<Item = u8> {
        name.bytes().filter(|byte| !b"_- ".contains(byte)).map(|byte| byte.to_ascii_lowercase())
    }
    fold(known).eq(fold(written))
}

/// Either alphabet, padded or not, with white space anywhere.
pub fn base64(text: &str) -> Option<SecretBytes> {
    const CONFIG: GeneralPurposeConfig = GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true);
    const ENGINE: GeneralPurpose = GeneralPurpose::new(&base64::alphabet::URL_SAFE, CONFIG);
    let mut clean = Zeroizing::new(String::with_capacity(text.len()));
    clean.extend(text.chars().filter(|c| !c.is_whitespace()).map(|c| match c {
        '+' => '-',
        '/' => '_',
        other => other,
    }));
    ENGINE.decode(clean.trim_end_matches('=')).ok().map(Zeroizing::new)
}

/// Java's `BigInteger` adds a sign byte and drops leading zeros. A number that is really too long stays so.
pub fn at_width(number: &[u8], width: usize) -> SecretBytes {
    let digits = without_leading_zeros(number);
    Zeroizing::new([&vec![0; width.saturating_sub(digits.len())], digits].concat())
}

pub fn curve(name: &str) -> Option<Kind> {
    let aliases = [
        ("Ed25519", Kind::Ed25519),
        ("X25519", Kind::X25519),
        ("P256", Kind::Ec(Curve::P256)),
        ("prime256v1", Kind::Ec(Curve::P256)),
        ("secp256r1", Kind::Ec(Curve::P256)),
        ("P384", Kind::Ec(Curve::P384)),
        ("secp384r1", Kind::Ec(Curve::P384)),
        ("P521", Kind::Ec(Curve::P521)),
        ("secp521r1", Kind::Ec(Curve::P521)),
        ("P-256K", Kind::Ec(Curve::Secp256k1)),
    ];
    let alias = || aliases.into_iter().find_map(|(alias, kind)| same_name(alias, name).then_some(kind));
    Curve::loosely(name).map(Kind::Ec).or_else(alias)
}
