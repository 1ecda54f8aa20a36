//! Certificates and keys in PEM files.

use std::env;
use std::path::Path;

use config::text::TextFile;
use platform::fs;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::authorities::Authorities;
use super::certificate::parse;
use super::{Identity, key};

type Certificates = Vec<CertificateDer<'static>>;

pub(super) fn certified_key(
    identity: Identity<'_>,
    authorities: &Authorities,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, String> {
    let mut chain = certificates(identity.chain)?;
    authorities.complete(&mut chain);
    let in_key_file = |cause: String| format!("{}: {cause}", identity.key.display());
    let key = private_key(identity.key, identity.passphrase).map_err(in_key_file)?;
    let key = provider.key_provider.load_private_key(key).map_err(|_| {
        in_key_file(
            "the key must be RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519".into(),
        )
    })?;
    let certified = parse(&chain[0]).map(|certificate| certificate.tbs_certificate.subject_pki.raw);
    if key.public_key().is_some_and(|own| certified != Ok(&own)) {
        return Err(in_key_file(format!("not the key of {}", identity.chain.display())));
    }
    Ok(CertifiedKey::new(chain, key))
}

/// In a folder, files that hold no certificate are passed over.
pub(super) fn authorities(
    file: Option<&Path>,
    folder: Option<&Path>,
    warnings: &mut Vec<String>,
) -> Result<Certificates, String> {
    let mut found = file.map(certificates).transpose()?.unwrap_or_default();
    // Like OpenSSL's, the setting may list several folders.
    let folders = match folder {
        Some(folder) if fs::is_dir(folder) => vec![folder.to_owned()],
        list => list.into_iter().flat_map(env::split_paths).collect(),
    };
    let mut missed = None;
    for folder in folders {
        let entries = match fs::read_dir(&folder) {
            Ok(entries) => entries,
            Err(error) => {
                missed = Some(format!("{}: {error}", folder.display()));
                continue;
            }
        };
        // Only the names that `openssl rehash` makes count, so a stray file there is not trusted.
        let files = entries.into_iter().map(|entry| entry.path).filter(|path| is_hash_name(path));
        found.extend(files.flat_map(|path| certificates(&path)).flatten());
    }
    match missed {
        Some(cause) if found.is_empty() => return Err(cause),
        Some(cause) => warnings.push(format!("Ignoring a folder of TLS authorities: {cause}")),
        None => {}
    }
    Ok(found)
}

fn is_hash_name(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
    name.is_some_and(|(hash, number)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && number.parse::<u32>().is_ok()
    })
}

/// Never empty.
fn certificates(path: &Path) -> Result<Certificates, String> {
    let failure = |cause: &dyn std::fmt::Display| format!("{}: {cause}", path.display());
    let text = read_pem(path).map_err(|error| failure(&error))?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&text).collect();
    let found = found.map_err(|error| failure(&error))?;
    if found.is_empty() || found.iter().any(|certificate| parse(certificate).is_err()) {
        return Err(failure(&"expected certificates in PEM form"));
    }
    Ok(found)
}

fn private_key(path: &Path, passphrase: Option<&[u8]>) -> Result<PrivateKeyDer<'static>, String> {
    key::read(&String::from_utf8_lossy(&read_pem(path)?), passphrase)
}

fn read_pem(path: &Path) -> Result<Vec<u8>, String> {
    let bytes = fs::read(path).map_err(|error| error.to_string())?;
    let text = TextFile::decode(&bytes).map_err(|error| error.to_string())?;
    Ok(text.lines.iter().flat_map(|line| [line.trim_ascii(), b"\n"]).flatten().copied().collect())
}
