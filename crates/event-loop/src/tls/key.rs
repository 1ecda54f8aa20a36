//! Private keys in PEM files, plain or encrypted.

use aes::{Aes128, Aes192, Aes256};
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipher, BlockDecryptMut, KeyInit, KeyIvInit};
use des::TdesEde3;
use md5::{Digest, Md5};
use pkcs8::der::Decode;
use pkcs8::der::asn1::AnyRef;
use pkcs8::{EncryptedPrivateKeyInfo, SecretDocument};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;

const BEGIN: &str = "-----BEGIN ENCRYPTED PRIVATE KEY-----";
const END: &str = "-----END ENCRYPTED PRIVATE KEY-----";
const NO_PASSPHRASE: &str = "the key is encrypted, and no passphrase is set";
const WRONG_PASSPHRASE: &str = "the passphrase does not open the key";

pub(super) fn read(
    text: &str,
    passphrase: Option<&[u8]>,
) -> Result<PrivateKeyDer<'static>, String> {
    if let Some((body, _)) = text.split_once(BEGIN).and_then(|(_, rest)| rest.split_once(END)) {
        return open_pkcs8(body, passphrase.ok_or(NO_PASSPHRASE)?);
    }
    match text.lines().find_map(|line| line.strip_prefix("DEK-Info:")) {
        Some(method) => open_traditional(text, method.trim(), passphrase.ok_or(NO_PASSPHRASE)?),
        None => plain(text),
    }
}

fn plain(text: &str) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(text.as_bytes())
        .map_err(|error| format!("expected a key in PEM form: {error}"))
}

fn open_pkcs8(body: &str, passphrase: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    let (_, document) = SecretDocument::from_pem(&[BEGIN, body, END].concat())
        .map_err(|error| error.to_string())?;
    let encrypted = EncryptedPrivateKeyInfo::try_from(document.as_bytes())
        .map_err(|error| error.to_string())?;
    let plain = encrypted.decrypt(passphrase).or(Err(WRONG_PASSPHRASE))?;
    Ok(PrivateKeyDer::Pkcs8(plain.as_bytes().to_vec().into()))
}

/// What `openssl genrsa -aes256` wrote before version 3. `method` is a cipher, a comma, and its IV.
fn open_traditional(
    text: &str,
    method: &str,
    passphrase: &[u8],
) -> Result<PrivateKeyDer<'static>, String> {
    let unknown = || format!("the key is encrypted with {method:?}; run 'openssl pkcs8 -topk8'");
    let (cipher, iv) = method.split_once(',').ok_or_else(unknown)?;
    let iv = data_encoding::HEXUPPER_PERMISSIVE.decode(iv.as_bytes()).map_err(|_| unknown())?;
    let decrypt = match cipher {
        "AES-128-CBC" => decrypt::<Aes128>,
        "AES-192-CBC" => decrypt::<Aes192>,
        "AES-256-CBC" => decrypt::<Aes256>,
        "DES-EDE3-CBC" => decrypt::<TdesEde3>,
        _ => return Err(unknown()),
    };
    let without_headers: Vec<_> = text.lines().filter(|line| !line.contains(':')).collect();
    let encrypted = plain(&without_headers.join("\n"))?;
    // Now and then, a wrong passphrase gives valid padding.
    let der = decrypt(passphrase, &iv, encrypted.secret_der())
        .filter(|der| AnyRef::from_der(der).is_ok())
        .ok_or(WRONG_PASSPHRASE)?;
    Ok(PrivateKeyDer::try_from(der)?)
}

/// The key is derived as EVP_BytesToKey(3) describes, with MD5, and the IV's first bytes as the salt.
fn decrypt<C>(passphrase: &[u8], iv: &[u8], encrypted: &[u8]) -> Option<Vec<u8>>
where
    C: BlockCipher + BlockDecryptMut + KeyInit,
{
    let salt = iv.get(..8)?;
    let first = Md5::digest([passphrase, salt].concat());
    let second = Md5::digest([&first[..], passphrase, salt].concat());
    let key = [&first[..], &second[..]].concat();
    let cipher = cbc::Decryptor::<C>::new_from_slices(&key[..C::key_size()], iv).ok()?;
    cipher.decrypt_padded_mut::<Pkcs7>(&mut encrypted.to_vec()).ok().map(<[u8]>::to_vec)
}
