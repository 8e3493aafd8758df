//! Scopes, and those with a path, such as WLCG's `storage.read:/data`.

use std::borrow::Cow;
use std::collections::HashSet;

use percent_encoding::percent_decode_str;

/// RFC 6749 section 3.3.
pub fn is_scope_token(scope: &str) -> bool {
    !scope.is_empty() && scope.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"' && byte != b'\\')
}

/// The `scope_paths` of a client. Each grants its path and all below it.
#[derive(Default)]
pub struct PathScopes {
    pub as_written: Vec<String>,
    /// The same without a trailing slash, and the length of the longest.
    granted: HashSet<String>,
    longest: usize,
}

impl PathScopes {
    pub fn new(as_written: Vec<String>) -> Self {
        let parsed = as_written.iter().filter_map(|scope| PathScope::parse(scope));
        let granted: HashSet<String> = parsed.map(|scope| scope.text.to_owned()).collect();
        let longest = granted.iter().map(String::len).max().unwrap_or_default();
        Self { as_written, granted, longest }
    }

    /// Whether `scope` is one of these, or below one by whole segments. The caller may add no comma: some servers split
    /// scopes at commas, and would read a second scope after it. Escapes are compared as they are written, so the
    /// answer is right for servers that decode them and for those that do not.
    pub fn cover(&self, scope: &str) -> bool {
        let Some(PathScope { text, path_start }) = PathScope::parse(scope) else { return false };
        let shortest = text.rfind(',').map_or(0, |comma| comma + 1).max(path_start);
        let ends_of_segments = text.match_indices('/').map(|(at, _)| at).chain([text.len()]);
        let mut lengths = ends_of_segments.filter(|length| (shortest..=self.longest).contains(length));
        lengths.any(|length| self.granted.contains(&text[..length]))
    }
}

/// A scope whose path can mean only one thing.
pub struct PathScope<'a> {
    /// The scope without a trailing slash, so the root's path is empty.
    text: &'a str,
    path_start: usize,
}

impl<'a> PathScope<'a> {
    /// Gives `None` for a scope with no path, or with one that a server might resolve to another place than it seems to
    /// name.
    pub fn parse(scope: &'a str) -> Option<Self> {
        if !is_scope_token(scope) {
            return None;
        }
        let colon = scope.find(":/").filter(|colon| *colon > 0)?;
        let path = &scope[colon + 1..];
        let is_plain = if path.contains('%') {
            decoded(path).is_some_and(|path| has_plain_segments(&path))
        } else {
            has_plain_segments(path)
        };
        if !is_plain {
            return None;
        }
        Some(Self { text: scope.strip_suffix('/').unwrap_or(scope), path_start: colon + 1 })
    }
}

fn has_plain_segments(path: &str) -> bool {
    let path = path.strip_suffix('/').unwrap_or(path);
    // Servlet containers drop a segment's `;parameters` before they resolve it.
    let mut segments = path.split('/').skip(1).map(|segment| segment.split(';').next().unwrap_or_default());
    !path.contains(['?', '#']) && !segments.any(|segment| ["", ".", ".."].contains(&segment))
}

/// Decodes the percent escapes of a path. Gives `None` if a server that decodes it could find another path in it, or
/// a second scope.
fn decoded(path: &str) -> Option<Cow<'_, str>> {
    for after_percent in path.split('%').skip(1) {
        let digits = after_percent.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))?;
        if b"/\\.%".contains(&u8::from_str_radix(digits, 16).ok()?) {
            return None;
        }
    }
    let decoded = percent_decode_str(path).decode_utf8().ok()?;
    let is_ambiguous = decoded.contains(char::is_control) || decoded.contains([',', ';']) || decoded.contains(":/");
    (!is_ambiguous).then_some(decoded)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(granted: &str, asked: &str) -> bool {
        PathScopes::new(vec!["other:/a/longer/path".into(), granted.into()]).cover(asked)
    }

    #[test]
    fn a_comma_that_the_policy_has_is_granted() {
        assert!(covers("read:/a,b", "read:/a,b/c") && !covers("read:/a,b", "read:/a,b/c,d"));
    }

    #[test]
    fn an_escape_may_stand_only_for_a_harmless_character() {
        for below in ["a%20b", "%C3%A9", "%c3%a9/", "a%3Ab", "%41", "..%20x"] {
            assert!(covers("read:/data", &format!("read:/data/{below}")), "{below}");
        }
        let bad = "%2e%2E a%2Fb a%5cb %252e a% a%2 a%zz a%+1 %00 %0A %7F %C2%85 %FF %C0%AF a%2Cb ..%3B/x a%3Fb a%23b \
                   write%3A/ a;b%20 a:/b%20 ../%20 %20//a";
        for below in bad.split(' ') {
            assert!(!covers("read:/data", &format!("read:/data/{below}")), "{below}");
        }
        assert!(covers("read:/my%20data", "read:/my%20data/a") && !covers("read:/data", "read:/d%61ta/a"));
        assert!(!covers("read:/data", "read:/data%20/a"));
    }

    #[test]
    fn a_path_covers_what_is_below_it_by_whole_segments() {
        for granted in ["read:/data", "read:/data/", "read:/"] {
            for asked in ["read:/data", "read:/data/", "read:/data/a/..b/c.root", "read:/data/a:/b"] {
                assert!(covers(granted, asked), "{granted} {asked}");
            }
            for path in [
                "/data/..",
                "/data/..;/etc",
                "/data/..?",
                "/data/..#",
                "/data/../etc",
                "/data/./a",
                "/data//",
                "//data",
                "/data/%2e",
                "/data/a\tb",
                "/data/é",
                "/data/x,modify:/",
                "/data/,",
            ] {
                assert!(!covers(granted, &format!("read:{path}")), "{granted} {path}");
            }
            for asked in ["write:/data", "read", "read:", "read:data", "read:x:/data", "read://", "read:/data/a\\b"] {
                assert!(!covers(granted, asked), "{granted} {asked}");
            }
        }
        assert!(
            covers("read:/", "read:/") && !covers("read:/data", "read:/") && !covers("read:/data", "read:/database")
        );
    }
}
