//! Names that no other process has.

/// 40 random hexadecimal digits.
pub(crate) fn random_id() -> String {
    let mut bytes = [0u8; 20];
    platform::fill_random(&mut bytes);
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
