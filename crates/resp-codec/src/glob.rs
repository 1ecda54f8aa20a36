//! The patterns of `KEYS`, `PSUBSCRIBE`, `CONFIG GET` and ACL rules.
//!
//! `*` is any run of bytes, `?` any byte, `[a-z]` and `[^a-z]` a set, and `\` takes the next byte
//! literally. Matching does not recurse, and takes at most pattern length × text length steps.

/// A set of every byte, each escaped, takes half of this.
pub const MAX_STRETCH_LEN: usize = 1024;

/// The reply to a pattern that is not [affordable](is_affordable).
pub const UNAFFORDABLE: &str =
    "ERR The pattern has over 1024 bytes from a wildcard to the next '*', or to its end";

/// Whether matching takes at most [`MAX_STRETCH_LEN`] steps for each byte of any text.
///
/// A *stretch* begins at a wildcard and ends before the next run of stars. Each may be tried at
/// every place in the text.
pub fn is_affordable(pattern: &[u8]) -> bool {
    let mut rest = skip_literals(pattern);
    while rest.len() > MAX_STRETCH_LEN {
        let after = skip_stretch(rest);
        if rest.len() - after.len() > MAX_STRETCH_LEN {
            return false;
        }
        rest = after;
    }
    true
}

/// Whether `pattern` matches all of `text`.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte)
}

/// Like [`matches`], but ASCII letters match in either case.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte.to_ascii_lowercase())
}

/// The pattern from its first wildcard on.
fn skip_literals(mut pattern: &[u8]) -> &[u8] {
    loop {
        match pattern {
            [] | [b'*' | b'?' | b'[', ..] => return pattern,
            [b'\\', _, rest @ ..] | [_, rest @ ..] => pattern = rest,
        }
    }
}

/// Skips the stars that come first, and then every token up to the next star.
fn skip_stretch(mut pattern: &[u8]) -> &[u8] {
    while let [b'*', rest @ ..] = pattern {
        pattern = rest;
    }
    // Only the token's length is wanted, so any byte will do.
    while !pattern.starts_with(b"*")
        && let Some((_, rest)) = match_token(pattern, 0, |byte| byte)
    {
        pattern = rest;
    }
    pattern
}

fn matches_folded(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    // Only the latest star is ever retried: whatever an earlier one could take, it can take too.
    let mut retry: Option<(&[u8], &[u8])> = None;
    while let [byte, text_tail @ ..] = text {
        if let [b'*', after_star @ ..] = pattern {
            if after_star.is_empty() {
                return true;
            }
            pattern = after_star;
            retry = Some((after_star, text_tail));
        } else if let Some((true, pattern_tail)) = match_token(pattern, fold(*byte), fold) {
            pattern = pattern_tail;
            text = text_tail;
        } else if let Some((after_star, resume)) = retry {
            pattern = after_star;
            text = resume;
            retry = Some((after_star, resume.get(1..).unwrap_or_default()));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// Whether the first token of `pattern` matches `byte`, and the rest of the pattern.
fn match_token(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<(bool, &[u8])> {
    Some(match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', set @ ..] => {
            let (found, rest) = search_set(set, byte, fold);
            (!found, rest)
        }
        [b'[', set @ ..] => search_set(set, byte, fold),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == byte, rest),
    })
}

/// Whether the set holds `byte`, and the pattern after it. A set left open ends with the pattern.
fn search_set(mut set: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (from, to, rest) = match set {
            [] => return (found, set),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (fold(*from)..=fold(*to)).contains(&byte);
        set = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(pattern: &str, matching: &[&str], others: &[&str]) {
        for text in matching {
            assert!(matches(pattern.as_bytes(), text.as_bytes()), "{pattern} on {text}");
        }
        for text in others {
            assert!(!matches(pattern.as_bytes(), text.as_bytes()), "{pattern} on {text}");
        }
    }

    #[test]
    fn wildcards_take_any_bytes() {
        check("*", &["", "abc"], &[]);
        check("a*c", &["ac", "abc", "acbc"], &["ab", "acb", "bac"]);
        check("*a*b", &["ab", "xaxab"], &["ba", "a"]);
        check("a?c", &["abc"], &["ac", "abbc"]);
    }

    #[test]
    fn sets_take_ranges_in_either_order() {
        check("[a-c]", &["a", "c"], &["d", ""]);
        check("[c-a]x", &["bx"], &["dx"]);
        check("[^a\\]]", &["b"], &["a", "]"]);
        check("[ab", &["a"], &["[ab"]);
    }

    #[test]
    fn a_backslash_takes_the_next_byte_literally() {
        check("a\\*", &["a*"], &["ab"]);
        check("a\\", &["a\\"], &["a"]);
    }

    #[test]
    fn many_stars_do_not_explode() {
        check(&("a*".repeat(200) + "b"), &[], &[&"a".repeat(400)]);
    }

    #[test]
    fn only_a_long_stretch_after_a_wildcard_is_unaffordable() {
        let a = |len| "a".repeat(len);
        let most = MAX_STRETCH_LEN;
        for pattern in
            [a(9999) + "*", "*?".repeat(9999), "\\*".repeat(9999), format!("*{0}*{0}", a(most - 1))]
        {
            assert!(is_affordable(pattern.as_bytes()), "{pattern}");
        }
        for pattern in [
            format!("*{}", a(most)),
            "*".repeat(most + 1),
            "?".repeat(most + 1),
            format!("[{}]", "a*".repeat(most)),
            format!("*{}", "\\*".repeat(most)),
        ] {
            assert!(!is_affordable(pattern.as_bytes()), "{pattern}");
        }
    }

    #[test]
    fn case_is_ignored_on_request() {
        assert!(matches_ignoring_case(b"MAX[l-n]*", b"maxMemory"));
        assert!(!matches(b"MAX*", b"maxmemory"));
    }
}
