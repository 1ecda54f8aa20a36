//! The compact encodings that listpacks replaced. They are only ever read.

use nom::bytes::complete::{tag, take};
use nom::combinator::{all_consuming, fail};
use nom::multi::many_till;
use nom::number::complete::{
    be_u32, le_i8, le_i16, le_i24, le_i32, le_i64, le_u16, le_u32, u8 as byte,
};
use nom::{IResult, Parser};

use super::Cause;

/// The elements of a ziplist (Redis 2.2 to 6.2), with integers spelled out.
pub(crate) fn ziplist(bytes: &[u8]) -> Result<Vec<Vec<u8>>, Cause> {
    let header = (le_u32, le_u32, le_u16);
    let parsed = all_consuming((header, many_till(ziplist_entry, tag(END)))).parse(bytes);
    match parsed {
        // A count that does not fit its 16 bits is stored as all ones.
        Ok((_, ((len, _last_entry_offset, count), (elements, _))))
            if len as usize == bytes.len()
                && (count == u16::MAX || usize::from(count) == elements.len()) =>
        {
            Ok(elements)
        }
        _ => Err(Cause::Malformed("invalid ziplist")),
    }
}

/// The fields and values of a zipmap (Redis 2.4 and older), alternating.
pub(crate) fn zipmap(bytes: &[u8]) -> Result<Vec<Vec<u8>>, Cause> {
    match all_consuming((byte, many_till(zipmap_pair, tag(END)))).parse(bytes) {
        Ok((_, (count, (pairs, _)))) if count >= WIDE || usize::from(count) == pairs.len() => {
            Ok(pairs.into_iter().flatten().map(<[u8]>::to_vec).collect())
        }
        _ => Err(Cause::Malformed("invalid zipmap")),
    }
}

type Parsed<'a, T> = IResult<&'a [u8], T, ()>;

const END: &[u8] = &[0xFF];
/// In place of a one-byte length: four bytes follow.
const WIDE: u8 = 254;

fn short_or_wide_length(input: &[u8]) -> Parsed<'_, u32> {
    match byte(input)? {
        (input, WIDE) => le_u32(input),
        (input, len) => Ok((input, len.into())),
    }
}

fn ziplist_entry(input: &[u8]) -> Parsed<'_, Vec<u8>> {
    let (input, _previous_entry_len) = short_or_wide_length(input)?;
    let (input, encoding) = byte(input)?;
    let low_bits = u32::from(encoding & 0x3F);
    let (input, len) = match encoding >> 6 {
        0 => (input, low_bits),
        1 => byte.map(|low| low_bits << 8 | u32::from(low)).parse(input)?,
        2 => be_u32(input)?,
        _ => {
            let (input, integer) = ziplist_integer(input, encoding)?;
            return Ok((input, integer.to_string().into_bytes()));
        }
    };
    take(len).map(<[u8]>::to_vec).parse(input)
}

fn ziplist_integer(input: &[u8], encoding: u8) -> Parsed<'_, i64> {
    match encoding {
        0xC0 => le_i16.map(i64::from).parse(input),
        0xD0 => le_i32.map(i64::from).parse(input),
        0xE0 => le_i64(input),
        0xF0 => le_i24.map(i64::from).parse(input),
        0xF1..=0xFD => Ok((input, i64::from(encoding - 0xF1))),
        0xFE => le_i8.map(i64::from).parse(input),
        _ => fail().parse(input),
    }
}

fn zipmap_pair(input: &[u8]) -> Parsed<'_, [&[u8]; 2]> {
    let (input, field_len) = short_or_wide_length(input)?;
    let (input, (field, value_len, padding)) =
        (take(field_len), short_or_wide_length, byte).parse(input)?;
    let (input, (value, _)) = (take(value_len), take(padding)).parse(input)?;
    Ok((input, [field, value]))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// A ziplist of entries given as their encoding and content.
    pub fn ziplist_of(entries: &[&[u8]]) -> Vec<u8> {
        let mut body = Vec::new();
        let mut previous_len = 0;
        for entry in entries {
            let start = body.len();
            if previous_len < 254 {
                body.push(previous_len as u8);
            } else {
                body.push(WIDE);
                body.extend((previous_len as u32).to_le_bytes());
            }
            body.extend_from_slice(entry);
            previous_len = body.len() - start;
        }
        let len = (body.len() as u32 + 11).to_le_bytes();
        let last = ((body.len() + 10 - previous_len) as u32).to_le_bytes();
        [&len[..], &last, &(entries.len() as u16).to_le_bytes(), &body, END].concat()
    }

    #[test]
    fn every_ziplist_entry_encoding_is_read() {
        let medium = [&b"\x41\x2C"[..], &[b'm'; 300]].concat();
        let cases: [(&[u8], &[u8]); 10] = [
            (b"\x02hi", b"hi"),
            (&medium, &[b'm'; 300]),
            (b"\x80\0\0\0\x01x", b"x"),
            (b"\xF1", b"0"),
            (b"\xFD", b"12"),
            (b"\xFE\xFF", b"-1"),
            (b"\xC0\x00\x80", b"-32768"),
            (b"\xF0\x00\x00\x80", b"-8388608"),
            (b"\xD0\xFF\xFF\xFF\x7F", b"2147483647"),
            (b"\xE0\0\0\0\0\x01\0\0\0", b"4294967296"),
        ];
        let elements = ziplist(&ziplist_of(&cases.map(|case| case.0))).unwrap();
        assert_eq!(elements, cases.map(|case| case.1));
    }

    #[test]
    fn a_ziplist_that_disagrees_with_its_header_is_refused() {
        let whole = ziplist_of(&[b"\x01a", b"\x01b"]);
        for len in 0..whole.len() {
            assert!(ziplist(&whole[..len]).is_err());
        }
        let mut miscounted = whole;
        miscounted[8] = 3;
        assert!(ziplist(&miscounted).is_err());
    }

    #[test]
    fn zipmap_padding_is_skipped() {
        let map = b"\x02\x01a\x02\x03v1...\x01b\xFE\x01\0\0\0\x00w\xFF";
        assert_eq!(zipmap(map).unwrap(), [&b"a"[..], b"v1", b"b", b"w"]);
        assert!(zipmap(&map[..map.len() - 1]).is_err());
    }
}
