//! What OpenSSL asks of one certificate, and `webpki` does not.
//!
//! `webpki` takes a root for a bare name and key, and reads nobody's key usage.

use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::{CertificateError, OtherError};
use webpki::Error;
use x509_parser::prelude::{FromDer, ParsedExtension, X509Certificate, X509Version};
use x509_parser::public_key::PublicKey;

/// Whose certificate it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Client,
    Server,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Leaf,
    Issuer,
}

#[expect(
    deprecated,
    reason = "its successor lists extended usages, which are not all that is checked"
)]
const WRONG_PURPOSE: Error = Error::RequiredEkuNotFound;

pub(super) fn parse<'a>(der: &'a CertificateDer<'_>) -> Result<X509Certificate<'a>, Error> {
    match X509Certificate::from_der(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(Error::BadDer),
    }
}

/// By names and key identifiers. No signature is checked.
pub(super) fn names_as_issuer(subject: &X509Certificate<'_>, issuer: &X509Certificate<'_>) -> bool {
    let wanted = extensions(subject).find_map(|extension| match extension {
        ParsedExtension::AuthorityKeyIdentifier(id) => id.key_identifier.as_ref(),
        _ => None,
    });
    let offered = extensions(issuer).find_map(|extension| match extension {
        ParsedExtension::SubjectKeyIdentifier(id) => Some(id),
        _ => None,
    });
    subject.issuer().as_raw() == issuer.subject().as_raw()
        && wanted.zip(offered).is_none_or(|(wanted, offered)| wanted == offered)
}

pub(super) fn is_self_signed(certificate: &X509Certificate<'_>) -> bool {
    names_as_issuer(certificate, certificate)
}

pub(super) fn check_dates(certificate: &X509Certificate<'_>, now: UnixTime) -> Result<(), Error> {
    let time = |seconds: i64| {
        UnixTime::since_unix_epoch(Duration::from_secs(seconds.max(0).cast_unsigned()))
    };
    let not_before = time(certificate.validity().not_before.timestamp());
    let not_after = time(certificate.validity().not_after.timestamp());
    if now < not_before {
        return Err(Error::CertNotValidYet { time: now, not_before });
    }
    if now > not_after {
        return Err(Error::CertExpired { time: now, not_after });
    }
    Ok(())
}

/// Each extension that limits a certificate's uses must allow this one.
pub(super) fn check_purpose(
    certificate: &X509Certificate<'_>,
    place: Place,
    side: Side,
) -> Result<(), Error> {
    use ParsedExtension::{ExtendedKeyUsage, KeyUsage, NSCertType};
    let allows = |extension: &ParsedExtension<'_>| match (extension, place, side) {
        (ExtendedKeyUsage(usage), _, Side::Client) => usage.client_auth,
        (ExtendedKeyUsage(usage), _, Side::Server) => usage.server_auth,
        (KeyUsage(usage), Place::Issuer, _) => usage.key_cert_sign(),
        (KeyUsage(usage), Place::Leaf, _) => {
            let enciphers = side == Side::Server && usage.key_encipherment();
            usage.digital_signature() || usage.key_agreement() || enciphers
        }
        (NSCertType(kind), Place::Leaf, Side::Client) => kind.ssl_client(),
        (NSCertType(kind), Place::Leaf, Side::Server) => kind.ssl_server(),
        _ => true,
    };
    if extensions(certificate).all(allows) { Ok(()) } else { Err(WRONG_PURPOSE) }
}

/// `intermediates` is how many authorities stand between this root and the leaf.
pub(super) fn check_root(root: &X509Certificate<'_>, intermediates: usize) -> Result<(), Error> {
    let Some(constraints) = root.basic_constraints().or(Err(Error::BadDer))? else {
        // Roots from before that extension have other signs, or in version 1 none.
        let is_sign = |extension: &ParsedExtension<'_>| match extension {
            ParsedExtension::KeyUsage(usage) => usage.key_cert_sign(),
            ParsedExtension::NSCertType(kind) => kind.ssl_ca(),
            _ => false,
        };
        let may_issue = root.version() == X509Version::V1 || extensions(root).any(is_sign);
        return if may_issue { Ok(()) } else { Err(Error::EndEntityUsedAsCa) };
    };
    if !constraints.value.ca {
        return Err(Error::EndEntityUsedAsCa);
    }
    if constraints.value.path_len_constraint.is_some_and(|most| intermediates > most as usize) {
        return Err(Error::PathLenConstraintViolated);
    }
    Ok(())
}

/// A key's strength in bits, by the table in NIST SP 800-57.
pub(super) fn strength(certificate: &X509Certificate<'_>) -> usize {
    match certificate.public_key().parsed() {
        Ok(PublicKey::RSA(key)) => {
            match key.modulus.iter().skip_while(|&&byte| byte == 0).count() * 8 {
                ..2048 => 80,
                2048..3072 => 112,
                3072..7680 => 128,
                7680.. => 192,
            }
        }
        Ok(PublicKey::EC(point)) => point.key_size() / 2,
        // Ed25519 and ML-DSA have at least this, and no other key can sign here.
        _ => 128,
    }
}

/// For the log and for the alert. It holds no time, so the same fault always reads the same.
pub(super) fn explain(error: Error) -> CertificateError {
    match error {
        Error::BadDer => CertificateError::BadEncoding,
        Error::CertExpired { .. } => CertificateError::Expired,
        Error::CertNotValidYet { .. } => CertificateError::NotValidYet,
        // The second is what comes of another authority that has the same name.
        Error::UnknownIssuer | Error::InvalidSignatureForPublicKey => {
            CertificateError::UnknownIssuer
        }
        Error::RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose,
        other if other == WRONG_PURPOSE => CertificateError::InvalidPurpose,
        other => CertificateError::Other(OtherError(Arc::new(other))),
    }
}

fn extensions<'a>(
    certificate: &'a X509Certificate<'_>,
) -> impl Iterator<Item = &'a ParsedExtension<'a>> {
    certificate.extensions().iter().map(|extension| extension.parsed_extension())
}
