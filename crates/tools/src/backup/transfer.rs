//! Taking a snapshot out of a server's answer to `SYNC`.

use std::io::{self, BufRead, Read, Write};

use resp_codec::parse_u64;

use crate::dial::printable;

/// The mark that follows a snapshot whose length was not known at its start.
const MARK_LEN: usize = 40;
/// Long enough for a refusal that says why.
const MAX_HEADER_LEN: u64 = 4096;

/// `on_progress` is told how many bytes have been copied.
pub fn copy_snapshot(
    answer: &mut impl BufRead,
    out: &mut impl Write,
    mut on_progress: impl FnMut(u64),
) -> io::Result<()> {
    let header = read_header(answer)?;
    let mark = header.strip_prefix(b"$EOF:").filter(|mark| mark.len() == MARK_LEN);
    let len = header.strip_prefix(b"$").and_then(parse_u64);
    if mark.is_none() && len.is_none() {
        let text = printable(header.strip_prefix(b"-").unwrap_or(&header));
        return Err(io::Error::other(format!("it answers SYNC with: {text}")));
    }
    let mut answer = answer.take(len.unwrap_or(u64::MAX));
    let mut held = Vec::new();
    let mut copied = 0;
    while answer.limit() > 0 && Some(&held[..]) != mark {
        let piece = answer.fill_buf().map_err(explain_silence)?;
        if piece.is_empty() {
            return Err(io::Error::other("it closed the connection within the snapshot"));
        }
        held.extend_from_slice(piece);
        let piece_len = piece.len();
        answer.consume(piece_len);
        // Nothing follows the mark, so only the last bytes can be it.
        let sure_len = held.len().saturating_sub(mark.map_or(0, <[u8]>::len));
        out.write_all(&held[..sure_len])?;
        held.drain(..sure_len);
        copied += sure_len as u64;
        on_progress(copied);
    }
    Ok(())
}

/// A server sends empty lines until its snapshot is ready.
fn read_header(answer: &mut impl BufRead) -> io::Result<Vec<u8>> {
    loop {
        let mut line = Vec::new();
        let mut start = answer.by_ref().take(MAX_HEADER_LEN);
        start.read_until(b'\n', &mut line).map_err(explain_silence)?;
        if start.limit() == 0 {
            return Err(io::Error::other("it answers SYNC with a line of over 4 kB"));
        }
        if !line.ends_with(b"\n") {
            return Err(io::Error::other("it closed the connection before the snapshot"));
        }
        if !line.trim_ascii().is_empty() {
            return Ok(line.trim_ascii().to_vec());
        }
    }
}

fn explain_silence(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
            io::Error::other("it has sent nothing for as long as --timeout allows")
        }
        _ => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn copy(answer: &str, piece_len: usize) -> Result<String, String> {
        let mut out = Vec::new();
        let mut answer = io::BufReader::with_capacity(piece_len, answer.as_bytes());
        copy_snapshot(&mut answer, &mut out, |_| {}).map_err(|error| error.to_string())?;
        Ok(String::from_utf8(out).unwrap())
    }

    #[test]
    fn the_end_is_found_however_the_answer_is_split() {
        let mark = "ab".repeat(20);
        for answer in ["\n\n$5\r\nREDISPING".to_owned(), format!("\n$EOF:{mark}\r\nREDIS{mark}")] {
            for piece_len in 1..answer.len() {
                assert_eq!(copy(&answer, piece_len).as_deref(), Ok("REDIS"));
            }
        }
    }

    #[test]
    fn a_refusal_or_a_cut_is_an_error() {
        assert_eq!(copy("-NOPERM no\r\n", 9).unwrap_err(), "it answers SYNC with: NOPERM no");
        assert!(copy("$6\r\nREDIS", 9).unwrap_err().contains("within the snapshot"));
        assert!(copy(&"x".repeat(5000), 9).unwrap_err().contains("over 4 kB"));
    }
}
