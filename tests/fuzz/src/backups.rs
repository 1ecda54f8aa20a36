//! What `--backup`, `--history` and `--restore` read.

use std::io::BufReader;

use keyspace::UnixMs;
use tools::time::{Moment, show};
use wire::Stamp;

/// A snapshot is part of the answer, and the same however that arrives.
pub fn transfer(input: &[u8]) {
    let copy = |piece_len| {
        let mut snapshot = Vec::new();
        let mut answer = BufReader::with_capacity(piece_len, input);
        tools::backup::copy_snapshot(&mut answer, &mut snapshot, |_| {}).ok().map(|()| snapshot)
    };
    // In small pieces, a mark is also found where more follows it, which no server sends.
    if let (Some(whole), Some(in_pieces)) = (copy(input.len() + 1), copy(7)) {
        assert!(whole.starts_with(&in_pieces) && whole.len() < input.len());
    }
}

/// No span is empty, and a stamp survives being sent on.
pub fn history(input: &[u8]) {
    for (from, until) in tools::past::spans_of_log(input) {
        assert!(from <= until);
    }
    if let Some(stamp) = Stamp::decode(input) {
        assert_eq!(Stamp::decode(&stamp.encode()), Some(stamp));
    }
    tools::past::library_name(input);
}

/// A journal that is cut where its reader says is whole.
pub fn journal(input: &[u8]) {
    if let Some(len) = tools::restore::sound_journal_len(input) {
        assert_eq!(tools::restore::sound_journal_len(&input[..len]), Some(len));
    }
}

/// A date reads back as it is printed, and a time ago is never in the future.
pub fn moment(input: &[u8]) {
    let now = UnixMs(1_769_868_300_000);
    match Moment::parse(&String::from_utf8_lossy(input)) {
        Ok(Moment::At(time)) => assert_eq!(Moment::parse(&show(time)), Ok(Moment::At(time))),
        Ok(ago) => assert!(ago.resolve(now) <= now),
        Err(_) => {}
    }
}
