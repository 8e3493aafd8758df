//! The `--env-file` format: `NAME=value` lines with optional `export`, quotes and comments.
//!
//! The dotenv crates quote the offending line in their errors and expand a bare `$`, and here lines hold secrets.

use std::collections::BTreeMap;

use zeroize::Zeroizing;

use super::variables::Secret;

type Pairs = BTreeMap<String, Secret>;

/// The last line for a name wins. `${NAME}` outside single quotes takes a real variable, or else an earlier line.
pub fn parse(text: &str, real: &Pairs) -> Result<Pairs, String> {
    let mut pairs = Pairs::new();
    let mut rest = text;
    loop {
        rest = rest.trim_start();
        if rest.is_empty() {
            pairs.retain(|_, value| !value.is_empty());
            return Ok(pairs);
        }
        if rest.starts_with('#') {
            rest = split_line(rest).1;
            continue;
        }
        let lookup = |name: &str| real.get(name).or_else(|| pairs.get(name)).cloned();
        let (name, value, after) = assignment(rest, lookup).map_err(|reason| {
            format!("line {}: {reason}", crate::base::text::position(text, text.len() - rest.len()).0)
        })?;
        pairs.insert(name.to_owned(), value);
        rest = after;
    }
}

fn split_line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

fn assignment(text: &str, lookup: impl Fn(&str) -> Option<Secret>) -> Result<(&str, Secret, &str), &'static str> {
    const EXPECTED: &str = "expected NAME=value";
    let (name, after) = text.split_once('=').ok_or(EXPECTED)?;
    let name = name.strip_prefix("export").filter(|rest| rest.starts_with([' ', '\t'])).unwrap_or(name);
    let name = name.trim_matches([' ', '\t']);
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte)) {
        return Err(EXPECTED);
    }
    let start = after.trim_start_matches(|c: char| c != '\n' && c.is_whitespace());
    let (value, rest) = match start.chars().next() {
        Some(quote @ ('"' | '\'')) => {
            let (value, after) = quoted(&start[1..], quote).ok_or("a quote is not closed")?;
            let (tail, rest) = split_line(after);
            if !tail.trim().is_empty() && !tail.trim().starts_with('#') {
                return Err("text follows the closing quote");
            }
            (value, rest)
        }
        Some('“' | '‘' | '„') => return Err("the value is in typographic quotes; use straight ones"),
        _ => {
            let (line, rest) = split_line(after);
            let end = [" #", "\t#"].iter().filter_map(|mark| line.find(mark)).min().unwrap_or(line.len());
            (Zeroizing::new(line[..end].to_owned()), rest)
        }
    };
    // Another program's variable may use a syntax of its own, and must not stop the start.
    let value = match expand(&value, lookup) {
        _ if start.starts_with('\'') => value,
        Some(expanded) => expanded,
        None if super::variables::names().iter().any(|known| known == name) => {
            return Err("a ${NAME} in the value is not set; set it, or use single quotes to keep it as text");
        }
        None => value,
    };
    Ok((name, Zeroizing::new(value.trim().to_owned()), rest))
}

fn quoted(text: &str, quote: char) -> Option<(Secret, &str)> {
    let mut value = Zeroizing::new(String::new());
    let mut characters = text.chars();
    loop {
        match characters.next()? {
            closing if closing == quote => return Some((value, characters.as_str())),
            '\\' if quote == '"' && characters.as_str().starts_with(['"', '\\']) => value.push(characters.next()?),
            other => value.push(other),
        }
    }
}

fn expand(mut text: &str, lookup: impl Fn(&str) -> Option<Secret>) -> Option<Secret> {
    let mut value = Zeroizing::new(String::new());
    while let Some((before, after)) = text.split_once("${") {
        let (name, rest) = after.split_once('}')?;
        value.push_str(before);
        value.push_str(&lookup(name)?);
        text = rest;
        if value.len() > crate::base::files::SIZE_LIMIT {
            return None;
        }
    }
    value.push_str(text);
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_as_a_shell_would_read_them() {
        for (line, value) in [
            ("A=b", "b"),
            ("  export A = b c  # why", "b c"),
            ("A=a#b$c", "a#b$c"),
            ("A=\"x \\\"y\\\" # z\" # why", "x \"y\" # z"),
            ("A='{\"a\":\n \"${B}\"}'", "{\"a\":\n \"${B}\"}"),
            ("IAM_HOST=h\nA=http://${IAM_HOST}:8080", "http://h:8080"),
            ("A=first\n# note\nA=last", "last"),
        ] {
            assert_eq!(*parse(line, &Pairs::new()).unwrap()["A"], value, "{line}");
        }
        assert!(parse("A=\nB= # nothing", &Pairs::new()).unwrap().is_empty());
    }

    #[test]
    fn errors_give_the_line_and_never_its_text() {
        for text in ["A=b\nhunter2\nC=d", "A=b\nB=\"hunter2", "\nB='x' hunter2", "\nIAM_API_TOKEN=${hunter2}"] {
            let error = parse(text, &Pairs::new()).unwrap_err();
            assert!(error.starts_with("line 2: ") && !error.contains("hunter2"), "{error}");
        }
    }
}
