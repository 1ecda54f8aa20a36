//! OpenSSL's names for protocols and ciphers, applied to those that `rustls` has.

use std::cmp::Reverse;

use rustls::CipherSuite::{self, *};
use rustls::SupportedProtocolVersion;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::version::{TLS12, TLS13};

use super::Options;

/// What the settings leave of what `rustls` has.
pub(super) struct Choice {
    pub versions: Vec<&'static SupportedProtocolVersion>,
    pub provider: CryptoProvider,
    /// The least strength of a key, in bits.
    pub strength: usize,
}

type Cipher = (CipherSuite, &'static str);

/// What one list asks for.
#[derive(Debug)]
struct Selection {
    ciphers: Vec<Cipher>,
    strength: usize,
}

/// The strength in bits of each of OpenSSL's security levels.
const LEVELS: [usize; 6] = [0, 80, 112, 128, 192, 256];

const TLS13_NAMES: [Cipher; 3] = [
    (TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
    (TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
];

const TLS12_NAMES: [Cipher; 6] = [
    (TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384"),
    (TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384"),
    (TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305"),
    (TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305"),
    (TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256"),
    (TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256"),
];

/// OpenSSL's other ciphers and their classes have names that are made of these.
const OTHER_NAME_PARTS: &str = "TLS ECDHE DHE EDH DH RSA ECDSA DSS PSK kRSA kDHE kEDH aDSS AES AES128 \
    AES256 128 256 CAMELLIA CAMELLIA128 CAMELLIA256 ARIA ARIAGCM ARIA128 ARIA256 CHACHA20 POLY1305 \
    GCM CBC CCM CCM8 8 AESCCM AESCCM8 SHA SHA1 SHA256 SHA384 SSLv3 TLSv1 TLSv1.0";

impl Choice {
    pub fn new(options: &Options<'_>, warnings: &mut Vec<String>) -> Result<Self, String> {
        let tls12 = select(&TLS12_NAMES, options.tls12_ciphers.unwrap_or("DEFAULT"))?;
        let tls13 = select(&TLS13_NAMES, options.tls13_ciphers.unwrap_or("DEFAULT"))?;
        let strength = tls12.strength;
        let all = aws_lc_rs::default_provider();
        let cipher_suites: Vec<_> = [tls13.ciphers, tls12.ciphers]
            .concat()
            .into_iter()
            .filter(|cipher| key_bits(cipher) >= strength)
            .filter_map(|(id, _)| all.cipher_suites.iter().copied().find(|it| it.suite() == id))
            .collect();

        let (versions, unspoken): (Vec<_>, Vec<_>) = versions(options.protocols)?
            .into_iter()
            .partition(|&version| cipher_suites.iter().any(|suite| suite.version() == version));
        for version in unspoken {
            let cause = match version == &TLS12 {
                true => format!("for TLS 1.2, 'tls-ciphers' {}", selects_none(&TLS12_NAMES)),
                false => format!("for TLS 1.3, 'tls-ciphersuites' {}", selects_none(&TLS13_NAMES)),
            };
            if versions.is_empty() {
                return Err(cause);
            }
            warnings.push(format!("Speaking only one version of TLS: {cause}"));
        }
        Ok(Self { versions, provider: CryptoProvider { cipher_suites, ..all }, strength })
    }
}

/// Older protocols may be listed beside newer ones, and are never spoken.
fn versions(list: Option<&str>) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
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

/// Reads a list in the format of openssl-ciphers(1). It may select nothing here, as long as it names
/// something that OpenSSL has.
fn select(known: &[Cipher], list: &str) -> Result<Selection, String> {
    let mut chosen = Vec::new();
    let mut banned = Vec::new();
    let mut strength = 0;
    let mut names_any = false;
    // A command needs no separator before it, as in `DEFAULT@SECLEVEL=2`.
    for item in list.replace('@', ":@").split([':', ',', ';', ' ']) {
        let words = item.trim_start_matches(['!', '-', '+']).split('+');
        let is_named = |cipher: &Cipher| words.clone().all(|word| describes(word, cipher.1));
        match item.split_at_checked(1).unwrap_or_default() {
            ("@", "STRENGTH") => chosen.sort_by_key(|cipher| Reverse(key_bits(cipher))),
            ("@", command) => strength = security_level(command)?,
            ("!", _) => banned.extend(known.iter().copied().filter(is_named)),
            ("-", _) => chosen.retain(|cipher| !is_named(cipher)),
            ("+", _) => chosen.sort_by_key(is_named),
            _ => {
                let is_new = |cipher: &Cipher| is_named(cipher) && !chosen.contains(cipher);
                let added: Vec<_> = known.iter().copied().filter(is_new).collect();
                names_any |= !added.is_empty() || words.clone().all(may_name_another);
                chosen.extend(added);
            }
        }
    }
    chosen.retain(|cipher| !banned.contains(cipher));
    if !names_any {
        return Err(format!("{list:?} {}", selects_none(known)));
    }
    Ok(Selection { ciphers: chosen, strength })
}

fn security_level(command: &str) -> Result<usize, String> {
    let level = command.strip_prefix("SECLEVEL=").and_then(|level| level.parse::<usize>().ok());
    let strength = level.and_then(|level| LEVELS.get(level).copied());
    strength.ok_or_else(|| {
        format!("expected @STRENGTH or @SECLEVEL=0 to 5, not {:?}", format!("@{command}"))
    })
}

/// A word that is not listed here stands for ciphers that `rustls` lacks.
fn describes(word: &str, name: &str) -> bool {
    match word {
        // `PROFILE=SYSTEM` is how Fedora and its kin spell the default.
        "DEFAULT" | "ALL" | "HIGH" | "TLSv1.2" | "PROFILE=SYSTEM" => true,
        "ECDH" | "ECDHE" | "EECDH" | "kECDHE" | "kEECDH" => true,
        "AES" | "AESGCM" | "FIPS" => name.contains("AES"),
        "AES128" | "AES256" | "CHACHA20" | "ECDSA" => name.contains(word),
        "aECDSA" | "aRSA" => name.contains(&word[1..]),
        _ => word == name,
    }
}

fn may_name_another(word: &str) -> bool {
    word.split(['-', '_']).all(|part| OTHER_NAME_PARTS.split(' ').any(|known| known == part))
}

fn key_bits((_, name): &Cipher) -> usize {
    if name.contains("128") { 128 } else { 256 }
}

fn selects_none(known: &[Cipher]) -> String {
    let names: Vec<_> = known.iter().map(|(_, name)| *name).collect();
    format!("selects none of the ciphers {}", names.join(":"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selected(list: &str) -> String {
        let ciphers = select(&TLS12_NAMES, list).unwrap().ciphers;
        ciphers.iter().map(|(_, name)| &name["ECDHE-".len()..]).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_cipher_list_adds_removes_bans_and_sorts() {
        assert_eq!(selected("!AES128:EECDH+aRSA:-CHACHA20"), "RSA-AES256-GCM-SHA384");
        assert_eq!(selected("FIPS;!ECDSA,+AES256"), "RSA-AES128-GCM-SHA256 RSA-AES256-GCM-SHA384");
        assert_eq!(
            selected("aRSA+AES128 aRSA+AES256@STRENGTH"),
            "RSA-AES256-GCM-SHA384 RSA-AES128-GCM-SHA256"
        );
        assert_eq!(selected("HIGH:-ECDHE"), "");
        for list in ["DEFAULT:!MEDIUM", "DEFAULT@SECLEVEL=2", "@SECLEVEL=1:ALL", "PROFILE=SYSTEM"] {
            assert_eq!(selected(list), selected("DEFAULT"), "{list}");
        }
    }

    #[test]
    fn a_list_that_openssl_refuses_is_refused() {
        for list in ["RC4-SHA", "ecdhe", "ECDHE+foo", "é", "!ALL", "ALL:@FOO", "ALL@SECLEVEL=9"] {
            assert!(select(&TLS12_NAMES, list).is_err(), "{list}");
        }
    }

    #[test]
    fn a_version_without_ciphers_is_dropped_unless_it_is_the_only_one() {
        let options = Options { tls12_ciphers: Some("DHE-RSA-AES256-SHA"), ..Options::default() };
        let mut warnings = Vec::new();
        assert_eq!(Choice::new(&options, &mut warnings).unwrap().versions, [&TLS13]);
        assert_eq!(warnings.len(), 1);
        let options = Options { protocols: Some("TLSv1.2"), ..options };
        assert!(
            Choice::new(&options, &mut Vec::new())
                .is_err_and(|cause| cause.contains("selects none"))
        );
    }

    #[test]
    fn a_security_level_holds_for_both_versions() {
        let options = Options { tls12_ciphers: Some("DEFAULT@SECLEVEL=4"), ..Options::default() };
        let choice = Choice::new(&options, &mut Vec::new()).unwrap();
        assert_eq!((choice.strength, choice.provider.cipher_suites.len()), (192, 6));
    }
}
