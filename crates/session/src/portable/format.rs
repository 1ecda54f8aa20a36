//! A [`Session`] as bytes: a series of records, each an array of bulk strings as in a request.
//!
//! The first is `session` with the format's version, and the last is `end`. What is left out has
//! the value of a new connection. An unknown record is an error: a node that dropped part of a
//! session would answer its client wrongly.

use std::str::FromStr;

use replication::Offset;
use resp_codec::{Decoded, Decoder, Protocol, RequestLimits, encode_request};

use super::{Queued, Session};
use crate::login::Proof;
use crate::pubsub::Topic;
use crate::tracking::{Choices, Mode};
use crate::{Labels, Replies};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("it is not a session, or is one in a later format")]
    UnknownFormat,
    #[error("it is cut short or damaged")]
    Damaged,
    #[error("its record '{}' is unknown or wrong", .0.escape_ascii())]
    BadRecord(Vec<u8>),
}

const HEADER: [&[u8]; 2] = [b"session", b"1"];
const END: [&[u8]; 1] = [b"end"];

const FLAGS: Words<bool> = Words(&[("no", false), ("yes", true)]);
const PROTOCOLS: Words<Protocol> = Words(&[("2", Protocol::Resp2), ("3", Protocol::Resp3)]);
/// Between requests, at most the next one is skipped.
const REPLIES: Words<Replies> =
    Words(&[("on", Replies::On), ("off", Replies::Off), ("skip", Replies::Skipping(1))]);
const TOPICS: Words<Topic> = Words(&[
    ("channel", Topic::Channel),
    ("pattern", Topic::Pattern),
    ("shard", Topic::ShardChannel),
]);
const MODES: Words<Mode> = Words(&[
    ("reads", Mode::Reads),
    ("optin", Mode::OptIn),
    ("optout", Mode::OptOut),
    ("bcast", Mode::Broadcast),
]);

/// How the values of a small type are spelt.
struct Words<T: 'static>(&'static [(&'static str, T)]);

impl Session {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut put = |record: &[&[u8]]| encode_request(&mut bytes, record);
        let Labels { name, lib_name, lib_version } = &self.labels;

        put(&HEADER);
        put(&[b"id", self.number.to_string().as_bytes()]);
        put(&[b"user", &self.user]);
        match &self.proof {
            Proof::None => {}
            Proof::Waived => put(&[b"proof", b"waived"]),
            Proof::Password(hash) => put(&[b"proof", b"password", hash]),
            Proof::Certificate => put(&[b"proof", b"certificate"]),
        }
        put(&[b"protocol", PROTOCOLS.spell(self.protocol)]);
        put(&[b"db", self.db.to_string().as_bytes()]);
        put(&[b"labels", name.as_bytes(), lib_name.as_bytes(), lib_version.as_bytes()]);
        put(&[b"replies", REPLIES.spell(self.replies)]);
        put(&[b"no-evict", FLAGS.spell(self.no_evict)]);
        put(&[b"no-touch", FLAGS.spell(self.no_touch)]);
        put(&[b"modes", self.modes.bits().to_string().as_bytes()]);
        put(&[b"debugger", FLAGS.spell(self.wants_debugger)]);
        put(&[b"monitor", FLAGS.spell(self.is_monitor)]);
        put(&[b"blocked", FLAGS.spell(self.was_blocked)]);
        put(&[b"written", self.written_offset.0.to_string().as_bytes()]);
        for (db, key) in &self.watched {
            put(&[b"watch", db.to_string().as_bytes(), key]);
        }
        if let Some(Queued { requests, is_spoilt }) = &self.transaction {
            put(&[b"multi", FLAGS.spell(*is_spoilt)]);
            for request in requests {
                let mut record: Vec<&[u8]> = vec![b"queued"];
                record.extend(request.iter().map(Vec::as_slice));
                put(&record);
            }
        }
        for (topic, name) in &self.subscriptions {
            put(&[b"subscribe", TOPICS.spell(*topic), name]);
        }
        if let Some(Choices { mode, skips_own, has_exception, prefixes, redirect }) = &self.tracking
        {
            put(&[
                b"tracking",
                MODES.spell(*mode),
                FLAGS.spell(*skips_own),
                FLAGS.spell(*has_exception),
            ]);
            prefixes.iter().for_each(|prefix| put(&[b"prefix", prefix]));
            if let Some(number) = redirect {
                put(&[b"redirect", number.to_string().as_bytes()]);
            }
        }
        put(&END);
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, DecodeError> {
        if next_record(&mut bytes)? != HEADER {
            return Err(DecodeError::UnknownFormat);
        }
        let mut session = Self::default();
        loop {
            let record = next_record(&mut bytes)?;
            if record == END {
                return if bytes.is_empty() { Ok(session) } else { Err(DecodeError::Damaged) };
            }
            session.read(&record).ok_or_else(|| DecodeError::BadRecord(record[0].to_vec()))?;
        }
    }

    fn read(&mut self, record: &[&[u8]]) -> Option<()> {
        match *record {
            [b"id", number] => self.number = parse(number)?,
            [b"user", name] => self.user = name.to_vec(),
            [b"proof", b"waived"] => self.proof = Proof::Waived,
            [b"proof", b"password", hash] => self.proof = Proof::Password(hash.into()),
            [b"proof", b"certificate"] => self.proof = Proof::Certificate,
            [b"protocol", version] => self.protocol = PROTOCOLS.parse(version)?,
            [b"db", db] => self.db = parse(db)?,
            [b"labels", name, lib_name, lib_version] => {
                self.labels = Labels {
                    name: parse_label(name)?,
                    lib_name: parse_label(lib_name)?,
                    lib_version: parse_label(lib_version)?,
                };
            }
            [b"replies", word] => self.replies = REPLIES.parse(word)?,
            [b"no-evict", flag] => self.no_evict = FLAGS.parse(flag)?,
            [b"no-touch", flag] => self.no_touch = FLAGS.parse(flag)?,
            [b"modes", bits] => self.modes = crate::Modes::from_bits(parse(bits)?)?,
            [b"debugger", flag] => self.wants_debugger = FLAGS.parse(flag)?,
            [b"monitor", flag] => self.is_monitor = FLAGS.parse(flag)?,
            [b"blocked", flag] => self.was_blocked = FLAGS.parse(flag)?,
            [b"written", offset] => self.written_offset = Offset::parse(offset)?,
            [b"watch", db, key] => self.watched.push((parse(db)?, key.to_vec())),
            [b"multi", is_spoilt] => {
                let is_spoilt = FLAGS.parse(is_spoilt)?;
                self.transaction = Some(Queued { requests: Vec::new(), is_spoilt });
            }
            [b"queued", ref request @ ..] if !request.is_empty() => {
                let request = request.iter().map(|arg| arg.to_vec()).collect();
                self.transaction.as_mut()?.requests.push(request);
            }
            [b"subscribe", topic, name] => {
                self.subscriptions.push((TOPICS.parse(topic)?, name.to_vec()))
            }
            [b"tracking", mode, skips_own, has_exception] => {
                self.tracking = Some(Choices {
                    mode: MODES.parse(mode)?,
                    skips_own: FLAGS.parse(skips_own)?,
                    has_exception: FLAGS.parse(has_exception)?,
                    prefixes: Vec::new(),
                    redirect: None,
                });
            }
            [b"prefix", prefix] => {
                let choices = self.tracking.as_mut().filter(|it| it.mode == Mode::Broadcast)?;
                choices.prefixes.push(prefix.to_vec());
            }
            [b"redirect", number] => self.tracking.as_mut()?.redirect = Some(parse(number)?),
            _ => return None,
        }
        Some(())
    }
}

impl<T: Copy + PartialEq> Words<T> {
    fn spell(&self, value: T) -> &'static [u8] {
        let found = self.0.iter().find(|(_, known)| *known == value);
        found.expect("a session at rest has only these values").0.as_bytes()
    }

    fn parse(&self, word: &[u8]) -> Option<T> {
        self.0.iter().find(|(known, _)| known.as_bytes() == word).map(|&(_, value)| value)
    }
}

/// Takes one record off `bytes`. It is never empty.
fn next_record<'a>(bytes: &mut &'a [u8]) -> Result<Vec<&'a [u8]>, DecodeError> {
    let mut record = Vec::new();
    match Decoder::default().decode(bytes, RequestLimits::TRUSTED, &mut record) {
        Ok(Decoded::Array { len }) if !record.is_empty() => {
            *bytes = &bytes[len..];
            Ok(record)
        }
        _ => Err(DecodeError::Damaged),
    }
}

fn parse<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// A label goes into `CLIENT LIST` and the log as it is.
fn parse_label(text: &[u8]) -> Option<String> {
    parse(text).filter(|_| text.iter().all(u8::is_ascii_graphic))
}
