//! The CRC-64 that ends RDB files and `DUMP` payloads.

use crc_fast::{CrcAlgorithm, Digest};

/// A running checksum.
pub(crate) struct Checksum(Digest);

impl Checksum {
    pub fn new() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc64Redis))
    }

    pub fn of(bytes: &[u8]) -> u64 {
        crc_fast::checksum(CrcAlgorithm::Crc64Redis, bytes)
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn value(&self) -> u64 {
        self.0.finalize()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_add_up_to_the_catalogued_check_value() {
        let mut checksum = Checksum::new();
        checksum.update(b"1234");
        checksum.update(b"");
        checksum.update(b"56789");
        assert_eq!(checksum.value(), 0xE9C6_D914_C4B8_D9CA);
        assert_eq!(Checksum::of(b"123456789"), checksum.value());
    }
}
