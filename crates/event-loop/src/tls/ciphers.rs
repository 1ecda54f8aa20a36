//! OpenSSL's names for protocols and ciphers, applied to those that `rustls` has.

use rustls::CipherSuite::{self, *};
use rustls::SupportedProtocolVersion;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::version::{TLS12, TLS13};

const TLS13_NAMES: [(CipherSuite, &str); 3] = [
    (TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
    (TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
];

const TLS12_NAMES: [(CipherSuite, &str); 6] = [
    (TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384"),
    (TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384"),
    (TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305"),
    (TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305"),
    (TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256"),
    (TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256"),
];

/// Older protocols may be listed beside newer ones, and are never spoken.
pub(super) fn versions(
    list: Option<&str>,
) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let mut versions = Vec::new();
    for name in list.unwrap_or("TLSv1.2 TLSv1.3").split_whitespace() {
        match name.to_ascii_lowercase().as_str() {
            "tlsv1" | "tlsv1.1" => {}
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            _ => return Err(format!("{name:?} is not a TLS protocol")),
        }
    }
    if versions.is_empty() {
        return Err("the protocols must include TLSv1.2 or TLSv1.3".into());
    }
    Ok(versions)
}

pub(super) fn provider(tls12: Option<&str>, tls13: Option<&str>) -> Result<CryptoProvider, String> {
    let chosen = [select(&TLS13_NAMES, tls13)?, select(&TLS12_NAMES, tls12)?].concat();
    let all = aws_lc_rs::default_provider();
    let find = |id| all.cipher_suites.iter().copied().find(|suite| suite.suite() == id);
    Ok(CryptoProvider { cipher_suites: chosen.into_iter().filter_map(find).collect(), ..all })
}

fn select(known: &[(CipherSuite, &str)], list: Option<&str>) -> Result<Vec<CipherSuite>, String> {
    let list = list.unwrap_or("DEFAULT");
    let (mut chosen, mut banned) = (Vec::new(), Vec::new());
    for item in list.split([':', ',', ' ']) {
        let words = item.trim_start_matches(['!', '-', '+']).split('+');
        let named =
            known.iter().filter(|(_, name)| words.clone().all(|word| describes(word, name)));
        for &(suite, _) in named {
            match item.as_bytes()[0] {
                b'!' => banned.push(suite),
                b'-' => chosen.retain(|&other| other != suite),
                b'+' => chosen.sort_by_key(|&other| other == suite),
                _ if chosen.contains(&suite) => {}
                _ => chosen.push(suite),
            }
        }
    }
    chosen.retain(|suite| !banned.contains(suite));
    if chosen.is_empty() {
        let names: Vec<_> = known.iter().map(|(_, name)| *name).collect();
        return Err(format!("{list:?} selects none of the ciphers {}", names.join(":")));
    }
    Ok(chosen)
}

/// A word that is not listed here stands for ciphers that `rustls` lacks.
fn describes(word: &str, name: &str) -> bool {
    match word {
        "DEFAULT" | "ALL" | "HIGH" | "TLSv1.2" | "ECDH" | "ECDHE" | "EECDH" | "kECDHE"
        | "kEECDH" => true,
        "AES" | "AESGCM" => name.contains("AES"),
        "AES128" | "AES256" | "CHACHA20" | "ECDSA" => name.contains(word),
        "aECDSA" | "aRSA" => name.contains(&word[1..]),
        _ => word == name,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cipher_list_adds_removes_and_bans() {
        let select = |list| select(&TLS12_NAMES, Some(list));
        assert_eq!(select("DEFAULT:!MEDIUM").unwrap().len(), 6);
        assert_eq!(
            select("!AES128:EECDH+aRSA:-CHACHA20").unwrap(),
            [TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384]
        );
        assert!(select("RC4-SHA").unwrap_err().contains("selects none"));
    }
}
