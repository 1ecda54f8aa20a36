//! RESP2, RESP3 and inline commands.
//!
//! A server reads requests with [`Decoder`] and answers through [`ReplyBuf`]. A client writes
//! requests with [`encode_request`] and reads replies as [`Frame`]s. The other modules hold the
//! small text formats that travel inside requests: numbers, quoted words and glob patterns.

#![forbid(unsafe_code)]

pub mod c_text;
pub mod float;
mod frame;
pub mod glob;
mod integer;
mod reply;
mod request;
mod words;

pub use frame::{Frame, FrameError};
pub use integer::{parse_i64, parse_u64};
pub use reply::{Deferred, MAX_UNMEASURED_BYTES, Protocol, ReplyBuf, bulk_len};
pub use request::{Decoded, Decoder, ProtocolError, RequestLimits, encode_request};
pub use words::{UnbalancedQuotes, info_word, quote, split_words};
