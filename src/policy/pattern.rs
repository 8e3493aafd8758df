//! Patterns for subjects, in which `*` stands for any run of characters.

use std::collections::{BTreeMap, HashMap};

/// Many patterns with a star. A text is tried only with those that begin or end as it does.
#[derive(Default)]
pub struct PatternSet {
    /// Each pattern is filed under its start or under its end, whichever is longer, and that under its length.
    by_start: Index,
    by_end: Index,
}

type Index = BTreeMap<usize, HashMap<String, Vec<String>>>;

impl PatternSet {
    pub fn insert(&mut self, pattern: &str) {
        let start = pattern.split('*').next().unwrap_or_default();
        let end = pattern.rsplit('*').next().unwrap_or_default();
        let (index, key) = if start.len() >= end.len() { (&mut self.by_start, start) } else { (&mut self.by_end, end) };
        index.entry(key.len()).or_default().entry(key.to_owned()).or_default().push(pattern.to_owned());
    }

    pub fn is_empty(&self) -> bool {
        self.by_start.is_empty() && self.by_end.is_empty()
    }

    pub fn matches(&self, text: &str) -> bool {
        let starts = self.by_start.range(..=text.len()).filter_map(|(length, filed)| filed.get(text.get(..*length)?));
        let ends =
            self.by_end.range(..=text.len()).filter_map(|(length, filed)| filed.get(text.get(text.len() - length..)?));
        starts.chain(ends).flatten().any(|pattern| matches(pattern, text))
    }
}

/// Whether `pattern` covers the whole of `text`.
pub fn matches(pattern: &str, text: &str) -> bool {
    let Some((prefix, after_prefix)) = pattern.split_once('*') else { return pattern == text };
    let (middle, suffix) = after_prefix.rsplit_once('*').unwrap_or(("", after_prefix));
    let Some(rest) = text.strip_prefix(prefix) else { return false };
    let Some(mut rest) = rest.strip_suffix(suffix) else { return false };
    for part in middle.split('*') {
        let Some((_, after_part)) = rest.split_once(part) else { return false };
        rest = after_part;
    }
    true
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_pattern_must_cover_the_whole_subject() {
        for (pattern, yes, no) in [
            ("a", "a", "ab"),
            ("user:*", "user:", "xuser:1"),
            ("*@a.example", "x@a.example", "x@a.example.evil"),
            ("ab*ba", "abba", "aba"),
            ("a*b*c*d", "a-b-c-d", "a-c-b-d"),
        ] {
            assert!(super::matches(pattern, yes) && !super::matches(pattern, no), "{pattern}");
        }
    }

    #[test]
    fn a_set_matches_what_any_of_its_patterns_matches() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut word =
            |letters: &[char]| (0..random.usize(..6)).map(|_| letters[random.usize(..letters.len())]).collect();
        for _ in 0..5000 {
            let patterns: [String; 3] = [(); 3].map(|()| word(&['a', 'é', '*']));
            let text: String = word(&['a', 'é']);
            let mut set = super::PatternSet::default();
            for pattern in &patterns {
                set.insert(pattern);
            }
            let expected = patterns.iter().any(|pattern| super::matches(pattern, &text));
            assert_eq!(set.matches(&text), expected, "{patterns:?} {text}");
        }
    }
}
