//! `string.find`, `match`, `gmatch` and `gsub`.
//!
//! They answer as Lua 5.1's own do. Those cannot be interrupted, and a short pattern can keep them
//! busy for years.

mod class;
mod matcher;
mod replace;

use std::ops::Range;

use memchr::memmem;
use resp_codec::c_text::until_nul;

use self::matcher::{Capture, Matcher, check_pattern};
pub(crate) use self::replace::gsub;
use crate::args::whole_part;
use crate::run::Run;
use crate::vm::{Raise, Return, Stack, Value};

pub(crate) fn find(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let text = lua.string_arg(1)?;
    let needle = lua.string_arg(2)?;
    let start = start_arg(lua, text)?;
    let is_plain = lua.arg_count() >= 4
        && !matches!(lua.arg(4), Value::Absent | Value::Nil | Value::Boolean(false));
    if is_plain || !needle.iter().take_while(|&&byte| byte != 0).any(is_special) {
        let Some(offset) = find_plain(&text[start..], needle) else { return no_match(lua) };
        push_range(lua, start + offset..start + offset + needle.len());
        return Ok(Return::Values(2));
    }
    let (is_anchored, pattern) = split_anchor(until_nul(needle));
    let mut matcher = Matcher::new(text, check_pattern(pattern)?, run);
    let Some(found) = matcher.find(starts(text, start, is_anchored))? else { return no_match(lua) };
    push_range(lua, found);
    Ok(Return::Values(2 + push_captures(lua, &matcher, None)?))
}

pub(crate) fn match_once(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let text = lua.string_arg(1)?;
    let (is_anchored, pattern) = split_anchor(pattern_arg(lua)?);
    let start = start_arg(lua, text)?;
    let mut matcher = Matcher::new(text, check_pattern(pattern)?, run);
    let Some(found) = matcher.find(starts(text, start, is_anchored))? else { return no_match(lua) };
    push_captures(lua, &matcher, Some(&found)).map(Return::Values)
}

pub(crate) fn gmatch(lua: &mut Stack<'_>, _: &Run<'_>) -> Result<Return, Raise> {
    lua.string_arg(1)?;
    check_pattern(pattern_arg(lua)?)?;
    lua.push_copy(1);
    lua.push_copy(2);
    lua.push_number(0.0);
    lua.push_iterator(next_match);
    Ok(Return::Values(1))
}

/// Here a `^` is no anchor.
fn next_match(lua: &mut Stack<'_>, run: &Run<'_>) -> Result<Return, Raise> {
    let start = lua.push_iteration() as usize;
    lua.keep_as_args();
    let text = lua.string_arg(lua.top() - 1)?;
    let pattern = until_nul(lua.string_arg(lua.top())?);
    let mut matcher = Matcher::new(text, pattern, run);
    let Some(found) = matcher.find(starts(text, start, false))? else {
        return Ok(Return::Values(0));
    };
    lua.set_iteration(found.end.max(found.start + 1) as f64);
    push_captures(lua, &matcher, Some(&found)).map(Return::Values)
}

/// Where a match may start.
fn starts(text: &[u8], first: usize, is_anchored: bool) -> Range<usize> {
    first..1 + if is_anchored { first } else { text.len() }
}

/// In a short text, preparing a search would take longer than trying each place.
fn find_plain(text: &[u8], needle: &[u8]) -> Option<usize> {
    const MAX_SHORT_LEN: usize = 64;
    match needle {
        [] => Some(0),
        [byte] => memchr::memchr(*byte, text),
        [first, ..] if text.len() <= MAX_SHORT_LEN => {
            memchr::memchr_iter(*first, text).find(|&at| text[at..].starts_with(needle))
        }
        _ => memmem::find(text, needle),
    }
}

/// Lua reads a pattern as a C string.
#[inline]
fn pattern_arg<'call>(lua: &mut Stack<'call>) -> Result<&'call [u8], Raise> {
    lua.string_arg(2).map(until_nul)
}

fn is_special(byte: &u8) -> bool {
    matches!(byte, b'^' | b'$' | b'*' | b'+' | b'?' | b'.' | b'(' | b'[' | b'%' | b'-')
}

fn split_anchor(pattern: &[u8]) -> (bool, &[u8]) {
    pattern.strip_prefix(b"^").map_or((false, pattern), |rest| (true, rest))
}

/// A position counts from 1, or back from the end.
#[inline]
fn start_arg(lua: &Stack<'_>, text: &[u8]) -> Result<usize, Raise> {
    let position =
        if lua.arg_count() < 3 || lua.arg(3).is_nil() { 1 } else { whole_part(lua.number_arg(3)?) };
    let len = text.len() as i64;
    Ok(if position < 0 { len + position } else { position - 1 }.clamp(0, len) as usize)
}

fn no_match(lua: &mut Stack<'_>) -> Result<Return, Raise> {
    lua.push_nil();
    Ok(Return::Values(1))
}

fn push_range(lua: &mut Stack<'_>, range: Range<usize>) {
    lua.push_number((range.start + 1) as f64);
    lua.push_number(range.end as f64);
}

/// Returns how many it pushed. If the pattern has none, `whole` stands in.
#[inline]
fn push_captures(
    lua: &mut Stack<'_>,
    matcher: &Matcher<'_, '_>,
    whole: Option<&Range<usize>>,
) -> Result<usize, Raise> {
    let count = matcher.capture_count().max(whole.is_some().into());
    lua.need_room(count, "too many captures")?;
    for index in 0..count {
        push_capture(lua, matcher.text(), matcher.capture(index, whole.unwrap_or(&(0..0)))?);
        // Each of them can be nearly all of the text.
        lua.check_memory()?;
    }
    Ok(count)
}

#[inline]
fn push_capture(lua: &mut Stack<'_>, text: &[u8], capture: Capture) {
    match capture {
        Capture::Text(range) => lua.push_bytes(&text[range]),
        Capture::Position(at) => lua.push_number((at + 1) as f64),
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use crate::testing::{Rig, check, check_errors};

    /// Shows each result of each function, or its error without the position.
    const PROBE: &str = r#"
        local function show(ok, ...)
            local shown = {}
            for i = 1, select('#', ...) do
                local value = select(i, ...)
                shown[i] = type(value) .. ' ' .. tostring(value)
            end
            local text = table.concat(shown, ', ')
            if ok then return text end
            local _, last = string.find(text, '%w:%d+: ')
            return 'error ' .. string.sub(text, (last or 7) + 1)
        end
        local function all()
            local found = {}
            for a, b in string.gmatch(s, p) do found[#found + 1] = show(true, a, b) end
            return table.concat(found, '; ')
        end
        local function join(a, b) if a ~= 'a' then return '<' .. a .. tostring(b) .. '>' end end
        local words = {a = 'A', b = false, [''] = 1.5, [1] = 'one', ['1'] = {}}
        local inherited = setmetatable({}, {__index = words})
        return table.concat({
            show(pcall(string.find, s, p, n)), show(pcall(string.find, s, p, n, true)),
            show(pcall(string.match, s, p)), show(pcall(string.match, s, p, n)), show(pcall(all)),
            show(pcall(string.gsub, s, p, r)), show(pcall(string.gsub, s, p, r, n)),
            show(pcall(string.gsub, s, p, join)), show(pcall(string.gsub, s, p, words)),
            show(pcall(string.gsub, s, p, inherited)),
        }, '\n')"#;

    const IN_PATTERNS: &str = "a a b b 1 . . * * + - - ? ( ( ) ) () (.) (a*) (.-) ^ $ % %a %d %s %S \
        %w %W %z %p %c %l %u %x %. %% %] %0 %1 %1 %2 %b %b() %baa %f %f[a] %f[^a] %f[%z] [ [ [^ ] ] \
        [ab] [^a] [a-c] []] [%a-] [a-%%] \0 \x0b é";
    const IN_TEXTS: &str = "a a a a b b c A 1 ( ( ) ) [ ] % - ^ $ . \0 \t \x0b é";
    const IN_TEMPLATES: &str = "x % %% %0 %1 %2 %a";

    fn literal(rng: &mut Rng, pieces: &str, most: usize) -> String {
        let pieces: Vec<_> = pieces.split(' ').collect();
        let chosen = (0..rng.usize(..=most)).flat_map(|_| rng.choice(&pieces).unwrap().bytes());
        format!("'{}'", chosen.map(|byte| format!("\\{byte:03}")).collect::<String>())
    }

    #[test]
    fn random_patterns_give_what_the_stock_functions_give() {
        let stock = mlua::Lua::new();
        let mut rig = Rig::new();
        let mut rng = Rng::with_seed(1);
        for _ in 0..2000 {
            let text = literal(&mut rng, IN_TEXTS, 9);
            let pattern = literal(&mut rng, IN_PATTERNS, 6);
            let template = literal(&mut rng, IN_TEMPLATES, 3);
            let number = rng.i32(-12..12);
            let case = format!("local s, p, r, n = {text}, {pattern}, {template}, {number}");
            let script = format!("{case} {PROBE}");
            let expected: mlua::LuaString = stock.load(&script).set_name("=stock").eval().unwrap();
            rig.host.ticks_left = 10_000;
            assert_eq!(rig.eval(&script), expected.to_string_lossy(), "{case}");
        }
    }

    #[test]
    fn arguments_are_converted_and_checked() {
        check(&[
            ("return {string.find(12345, 34)}", "[3, 4]"),
            ("return {string.gsub(121, 1, 9)}", "[929, 2]"),
            ("return {('abc'):find('', 2^40)}", "[4, 3]"),
            ("return {('abc'):find('a', 0/0)}", "[1, 1]"),
            ("return string.gmatch('a b', '%a')(1, 2, 3)", "a"),
            (
                "return (('LOG_DEBUG'):gsub('.+', setmetatable({}, {__index = rawequal})))",
                "LOG_DEBUG",
            ),
            ("return (('_VERSION'):gsub('.+', _G))", "Lua 5.1"),
            ("return select(2, pcall(string.gsub, 'a', 'a', function() error({7}) end))", "[7]"),
        ]);
        check_errors(&[
            ("return ('a'):gsub('a')", "to 'gsub' (string/function/table expected)"),
            ("return string.find()", "bad argument #1 to 'find' (string expected, got no value)"),
            ("return ('a'):match(('()'):rep(33))", "too many captures"),
            ("local function f() return (('a'):gsub('a', f)) end return f()", "stack overflow"),
        ]);
    }

    #[test]
    fn a_long_match_can_be_interrupted() {
        for script in [
            "s:find(('a*'):rep(30) .. 'b')",
            "s:match(('.-'):rep(30) .. 'b')",
            "s:gmatch(('a?'):rep(60) .. 'b')()",
            "s:gsub('(a*)%1b', '')",
            "s:find('%bab')",
            "s:find('[' .. ('b'):rep(1e5) .. 'a]*b')",
            "s:find('%f[' .. ('b'):rep(1e5) .. ']')",
            "s:gsub('a', function() while true do end end)",
            "while true do pcall(string.find, s, '.*.*b') end",
        ] {
            let mut rig = Rig::new();
            rig.host.ticks_left = 500;
            let reply = rig.eval(&format!("local s = ('a'):rep(1e5) {script}"));
            assert!(reply.starts_with("-ERR interrupted"), "{script}: {reply}");
        }
    }

    #[test]
    fn memory_is_bounded() {
        check(&[
            ("return #string.match(('a'):rep(2000), ('a?'):rep(2000))", "2000"),
            ("return (string.find(('?'):rep(9999), ('?'):rep(9999), 1, true))", "1"),
        ]);
        for call in ["find(p)", "match(p)", "gmatch(p)", "gfind(p)", "gsub(p, '')"] {
            let script = format!("local p = ('a?'):rep(1e6) return ('a'):rep(1e6):{call}");
            check_errors(&[(&script, "pattern too complex")]);
        }
        let nested = "local function f(c) return c == 'a' and s or ('aaaab'):gsub('.', f) end f()";
        for script in ["s:gsub('^.*', ('%0'):rep(1000))", "s:gsub('a', s)", nested] {
            check_errors(&[(&format!("local s = ('a'):rep(1e6) {script}"), "not enough memory")]);
        }
    }
}
