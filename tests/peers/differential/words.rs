//! Random arguments: what each `$name` in a template stands for.

use fastrand::Rng;

use crate::Command;

/// A key is one of these and a digit. Few keys, so that commands meet each other's effects.
const KEY_KINDS: [&str; 8] = ["string", "hll", "list", "hash", "set", "zset", "stream", "geo"];
const KEYS_PER_KIND: usize = 3;
pub const DATABASES: usize = 3;

/// The last digits of each valid `$lifetime`, which tell it from a number that strayed there.
pub const LIFETIME_MARK: i64 = 777;

const EDGE_INTEGERS: &str = "127 128 -128 -129 255 4095 4096 -4097 32767 32768 -32769 65536 \
    8388608 2147483647 2147483648 -2147483649 4294967296 4611686018427387904 \
    9223372036854775806 9223372036854775807 -9223372036854775807 -9223372036854775808";
const NEAR_INTEGERS: &str = "007 +1 -0 1.0 1e2 0x10 9223372036854775808 18446744073709551615 - 1x";
const EDGE_FLOATS: &str = "inf -inf +inf Infinity -0 0.0 .5 5. 1e17 1e19 1e22 1e-7 1e308 -1e308 \
    1e400 1e-400 0x1.8p1 9007199254740993 nan";
const PATTERNS: &str = r"* * s* *1 ?et* *[0-1] [^m]* m? m1* \m* *e*e* news* [";

/// An underscore stands for a space.
const RULES: &str = "on off nopass resetpass >one >two reset allkeys resetkeys ~string* ~list0 \
    %R~*1 %W~*2 %RW~zset* allchannels resetchannels &news &news.* +@all -@all +@read -@write +@string \
    -@dangerous +@pubsub +get -set +set +lmove +sort +config -config|set +client|id +select|0 +eval \
    (+get_~hash*) (+@write_%W~*_&news) clearselectors +nothing +@nothing";

/// Every key that a template can name directly.
pub fn all_keys() -> impl Iterator<Item = String> {
    let of_kind = |kind| (0..KEYS_PER_KIND).map(move |number| format!("{kind}{number}"));
    KEY_KINDS.into_iter().flat_map(of_kind).chain(["lexical".to_owned(), "clock".to_owned()])
}

pub fn is_usual_key(key: &[u8]) -> bool {
    key.split_last().is_some_and(|(_, kind)| KEY_KINDS.iter().any(|known| known.as_bytes() == kind))
}

pub struct Words<'a> {
    pub rng: Rng,
    /// About how many elements a collection reaches.
    size: usize,
    /// Values for RESTORE.
    payloads: &'a [Vec<u8>],
    last_stream_ms: u64,
}

impl<'a> Words<'a> {
    pub fn new(rng: Rng, size: usize, payloads: &'a [Vec<u8>]) -> Self {
        Self { rng, size, payloads, last_stream_ms: 0 }
    }

    pub fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    pub fn repetitions(&mut self) -> usize {
        let most = if self.chance(10) { self.size } else { 3 };
        self.rng.usize(1..=most)
    }

    pub fn push(&mut self, name: &str, command: &mut Command) {
        match name {
            "two_keys" => {
                let kind = self.key_kind();
                command.extend([self.key(kind), self.key(kind)].map(String::into_bytes));
            }
            "place" => command.extend(self.place().map(String::into_bytes)),
            "member" => command.push(self.member()),
            "fields" => {
                let count = self.repetitions();
                command.push(count.to_string().into_bytes());
                (0..count).for_each(|_| command.push(self.member()));
            }
            "value" => command.push(self.value()),
            "solid_bits" => command.push(vec![self.pick(&[0, 0xff]); self.rng.usize(..20)]),
            "payload" => command.push(self.payloads[self.rng.usize(..self.payloads.len())].clone()),
            _ => command.push(self.text(name).into_bytes()),
        }
    }

    /// An argument that is likely to be wrong wherever it is put.
    pub fn junk(&mut self) -> Vec<u8> {
        let text = match self.rng.u8(..6) {
            0 => self.one_of(EDGE_INTEGERS),
            1 => self.one_of(NEAR_INTEGERS),
            2 => self.one_of(EDGE_FLOATS),
            3 => self.pick(&["", " ", " 1", "1 ", "(", "junk"]).to_owned(),
            4 => self.one_of("NX XX GET COUNT LIMIT WITHSCORES REV BYLEX STORE MATCH IDX BIT"),
            _ => self.rng.i32(-2..3).to_string(),
        };
        text.into_bytes()
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn text(&mut self, name: &str) -> String {
        match name {
            "key" => {
                let kind = self.key_kind();
                self.key(kind)
            }
            kind if KEY_KINDS.contains(&kind) => self.key(kind),
            "weight_key" => format!("weight:{}", self.text("count")),
            "record_key" => format!("record:{}", self.text("count")),
            "db" if self.chance(10) => self.one_of("-1 16 4294967296"),
            "db" => self.rng.usize(..DATABASES).to_string(),
            "pattern" => self.one_of(PATTERNS),
            "cursor" if self.chance(5) => self.one_of("x -1 1.5 18446744073709551616"),
            "cursor" => "0".to_owned(),
            "element" => self.rng.u32(..1_000_000).to_string(),
            "lifetime" | "seconds" | "millis" | "min_idle" => self.time(name),
            "id" | "next_id" | "id_bound" | "group" | "consumer" => self.stream_word(name),
            "script" => self
                .pick(&include_str!("scripts.txt").lines().collect::<Vec<_>>())
                .replace("\\n", "\n"),
            "relay" => format!(
                "redis.setresp({}) return redis.{}(unpack(ARGV))",
                self.one_of("2 3"),
                self.one_of("call pcall")
            ),
            "rule" => self.one_of(RULES).replace('_', " "),
            // The first is that of the value 1.
            "digest" => self.one_of("65cd25028f98f158 0000000000000000"),
            "unit" => self.one_of("m km km KM mi ft"),
            "distance" => (self.rng.f64() * 10f64.powi(self.rng.i32(0..6))).to_string(),
            "lex_bound" if self.chance(30) => self.one_of("- +"),
            "lex_bound" => format!("{}m{}", self.one_of("[ ("), self.rng.usize(..self.size)),
            _ => self.number(name),
        }
    }

    fn number(&mut self, name: &str) -> String {
        let reach = if self.chance(70) { 5 } else { self.size as i64 };
        match name {
            "count" | "index" if self.chance(2) => self.one_of(EDGE_INTEGERS),
            "count" => self.rng.i64(0..=reach).to_string(),
            "index" => self.rng.i64(-reach..=reach).to_string(),
            "integer" if self.chance(25) => self.one_of(EDGE_INTEGERS),
            "integer" => self.rng.i64(-reach * 4..=reach * 4).to_string(),
            "float" => match self.rng.u8(..10) {
                0 => self.one_of(EDGE_FLOATS),
                1 => format!("{:e}", (self.rng.f64() - 0.5) * 10f64.powi(self.rng.i32(-20..25))),
                2 | 3 => format!("{}.{}", self.number("index"), self.rng.u8(..100)),
                _ => self.number("index"),
            },
            "score_bound" if self.chance(30) => self.one_of("-inf +inf"),
            "score_bound" => format!("{}{}", self.pick(&["", "", "("]), self.number("float")),
            "bit_offset" => self.rng.i64(0..=reach * 16).to_string(),
            "field" if self.chance(30) => self.one_of("i1 u1 i8 u8 i63 u63 i64 u64 i0 i65"),
            "field" => format!("{}{}", self.one_of("i u"), self.rng.u8(1..64)),
            "field_offset" if self.chance(30) => format!("#{}", self.rng.u8(..8)),
            "field_offset" => self.number("bit_offset"),
            _ => panic!("templates.txt names the unknown word ${name}"),
        }
    }

    /// Times are long past or far off, so that no reply depends on how fast the test runs.
    fn time(&mut self, name: &str) -> String {
        match name {
            "min_idle" => self.one_of("0 0 0 -1 1000000 9000000"),
            _ if self.chance(15) => self.one_of("0 -1 1 9223372036854775807 -9223372036854775808"),
            "lifetime" => (self.rng.i64(1..1_000_000) * 100_000_000 + LIFETIME_MARK).to_string(),
            "seconds" => (8_000_000_000 + self.rng.u64(..4)).to_string(),
            _ => (8_000_000_000_000 + self.rng.u64(..8) * 250).to_string(),
        }
    }

    fn stream_word(&mut self, name: &str) -> String {
        let recent_ms = self.last_stream_ms.saturating_sub(self.rng.u64(..self.size as u64));
        match name {
            "group" => self.one_of("group0 group0 group1"),
            "consumer" => self.one_of("ann bob cy"),
            "next_id" => {
                self.last_stream_ms += self.rng.u64(..2);
                let sequence = self.one_of("* * * 0 1");
                format!("{}-{sequence}", self.last_stream_ms)
            }
            "id" if self.chance(2) => self.one_of("0 0-0 0-1 1-18446744073709551615 1- 1-x + -"),
            "id" => format!("{recent_ms}{}", self.pick(&["", "-0", "-0", "-1"])),
            _ if self.chance(50) => self.one_of("- +"),
            _ => format!("{}{}", self.pick(&["", "", "("]), self.stream_word("id")),
        }
    }

    fn key_kind(&mut self) -> &'static str {
        self.pick(&KEY_KINDS)
    }

    /// Now and then a key that probably holds another type.
    fn key(&mut self, kind: &str) -> String {
        let kind = if self.rng.u8(..64) == 0 { self.key_kind() } else { kind };
        format!("{kind}{}", self.rng.usize(..KEYS_PER_KIND))
    }

    fn member(&mut self) -> Vec<u8> {
        let text = match self.rng.u8(..200) {
            // Around the limit for an element of a compact encoding, small or default.
            0 => "L".repeat(self.pick(&[16, 17, 64, 65, 300])),
            1 => return self.pick(&[&b""[..], b"nul\0\xff\r\n"]).to_vec(),
            2..6 => self.one_of(EDGE_INTEGERS),
            6..8 => self.one_of(NEAR_INTEGERS),
            8..60 => self.rng.usize(..self.size).to_string(),
            _ => format!("m{}", self.rng.usize(..self.size)),
        };
        text.into_bytes()
    }

    fn value(&mut self) -> Vec<u8> {
        match self.rng.u8(..40) {
            0 => {
                let len = self.pick(&[0, 20, 44, 45, 64, 65, 255, 256, 600]);
                (0..len).map(|_| self.rng.u8(b'a'..b'e')).collect()
            }
            1..8 => (0..self.rng.usize(..12)).map(|_| self.rng.u8(b'a'..b'e')).collect(),
            8..12 => (0..self.rng.usize(..12)).map(|_| self.rng.u8(..)).collect(),
            12..18 => self.number("integer").into_bytes(),
            18..20 => self.number("float").into_bytes(),
            _ => self.member(),
        }
    }

    /// Longitude and latitude: mostly in one region, so that searches find something.
    fn place(&mut self) -> [String; 2] {
        let (centre, spread) = match self.rng.u8(..100) {
            // Only one of the two is a limit: members at one spot would tie, and come in no set order.
            0 if self.rng.bool() => {
                return [self.one_of("180 -180 0 181"), format!("{:.6}", 80.0 * self.rng.f64())];
            }
            0 => {
                return [
                    format!("{:.6}", 170.0 * self.rng.f64()),
                    self.one_of("85.05112878 -85.05112878 0 86"),
                ];
            }
            1..20 => ([0.0, 0.0], [360.0, 170.0]),
            20..30 => ([179.0, 84.0], [2.0, 2.0]),
            _ => ([13.0, 38.0], [1.0, 1.0]),
        };
        [0, 1].map(|axis| format!("{:.6}", centre[axis] + (self.rng.f64() - 0.5) * spread[axis]))
    }

    fn one_of(&mut self, words: &str) -> String {
        self.pick(&words.split(' ').collect::<Vec<_>>()).to_owned()
    }
}
