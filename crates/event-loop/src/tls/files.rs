//! Certificates and keys in PEM files.

use std::fs;
use std::path::Path;

use pkcs8::{EncryptedPrivateKeyInfo, SecretDocument};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::{Identity, trust};

type Certificates = Vec<CertificateDer<'static>>;

pub(super) fn certified_key(
    identity: Identity<'_>,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, String> {
    let chain = certificates(identity.chain)?;
    let in_key_file = |cause: String| format!("{}: {cause}", identity.key.display());
    let key = private_key(identity.key, identity.passphrase).map_err(in_key_file)?;
    let key = provider.key_provider.load_private_key(key).map_err(|_| {
        in_key_file(
            "the key must be RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519".into(),
        )
    })?;
    let certified =
        trust::parse(&chain[0]).map(|certificate| certificate.tbs_certificate.subject_pki.raw);
    if key.public_key().is_some_and(|own| certified != Ok(&own)) {
        return Err(in_key_file(format!("not the key of {}", identity.chain.display())));
    }
    Ok(CertifiedKey::new(chain, key))
}

/// In a folder, files that hold no certificate are passed over.
pub(super) fn authorities(
    file: Option<&Path>,
    folder: Option<&Path>,
) -> Result<Certificates, String> {
    let mut found = file.map(certificates).transpose()?.unwrap_or_default();
    if let Some(folder) = folder {
        let entries =
            fs::read_dir(folder).map_err(|error| format!("{}: {error}", folder.display()))?;
        // Only the names that `openssl rehash` makes count, so a stray file there is not trusted.
        let files = entries.flatten().map(|entry| entry.path()).filter(|path| is_hash_name(path));
        found.extend(files.flat_map(|path| certificates(&path)).flatten());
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
    let found =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let found = found.map_err(|error| failure(&error))?;
    if found.is_empty() || found.iter().any(|certificate| trust::parse(certificate).is_err()) {
        return Err(failure(&"expected certificates in PEM form"));
    }
    Ok(found)
}

fn private_key(path: &Path, passphrase: Option<&[u8]>) -> Result<PrivateKeyDer<'static>, String> {
    const BEGIN: &str = "-----BEGIN ENCRYPTED PRIVATE KEY-----";
    const END: &str = "-----END ENCRYPTED PRIVATE KEY-----";
    let text = fs::read(path).map_err(|error| error.to_string())?;
    let text = String::from_utf8_lossy(&text);
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(
            "the key is encrypted in the old PEM way; convert it with 'openssl pkcs8 -topk8'"
                .into(),
        );
    }
    let Some((body, _)) = text.split_once(BEGIN).and_then(|(_, rest)| rest.split_once(END)) else {
        return PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|error| format!("expected a key in PEM form: {error}"));
    };
    let passphrase = passphrase.ok_or("the key is encrypted, and no passphrase is set")?;
    let (_, document) = SecretDocument::from_pem(&[BEGIN, body, END].concat())
        .map_err(|error| error.to_string())?;
    let encrypted = EncryptedPrivateKeyInfo::try_from(document.as_bytes())
        .map_err(|error| error.to_string())?;
    let plain = encrypted.decrypt(passphrase).or(Err("the passphrase does not open the key"))?;
    Ok(PrivateKeyDer::Pkcs8(plain.as_bytes().to_vec().into()))
}
