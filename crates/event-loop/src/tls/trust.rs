//! Whose certificate is accepted.
//!
//! As in the peers, a certificate must lead to a configured authority, and its names do not matter.
//! `rustls`'s own verifier follows the rules of the public web, which refuse two kinds that
//! deployments use: X.509 version 1, and a self-signed certificate that is also its own authority.
//! So the chain is walked here. An extension that would restrict it in a way that is not checked
//! here makes it fail.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use x509_parser::oid_registry::OID_PKCS1_SHA1WITHRSA;
use x509_parser::prelude::{ASN1Time, FromDer, ParsedExtension, X509Certificate, X509Extension};

use super::ClientCertificates;

#[derive(Debug)]
pub(super) struct Trust {
    authorities: Vec<CertificateDer<'static>>,
    clients: ClientCertificates,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Clone, Copy)]
enum Side {
    Client,
    Server,
}

/// Real chains have two or three links. This bounds the signatures that a stranger has us check.
const MAX_INTERMEDIATES: usize = 8;

pub(super) fn parse<'a>(
    der: &'a CertificateDer<'_>,
) -> Result<X509Certificate<'a>, CertificateError> {
    match X509Certificate::from_der(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(CertificateError::BadEncoding),
    }
}

impl Trust {
    pub fn new(
        authorities: Vec<CertificateDer<'static>>,
        clients: ClientCertificates,
        provider: &CryptoProvider,
    ) -> Self {
        Self { authorities, clients, algorithms: provider.signature_verification_algorithms }
    }

    fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        side: Side,
        now: UnixTime,
    ) -> Result<(), CertificateError> {
        let now = ASN1Time::from_timestamp(now.as_secs().cast_signed())
            .or(Err(CertificateError::Expired))?;
        let mut current = parse(leaf)?;
        check(&current, side, now)?;
        if current.subject() == current.issuer() && self.authorities.contains(leaf) {
            return Ok(());
        }
        let authorities: Vec<_> = self.authorities.iter().flat_map(parse).collect();
        let mut offered: Vec<_> =
            intermediates.iter().take(MAX_INTERMEDIATES).flat_map(parse).collect();
        for links_below in 0.. {
            let has_issued = |issuer: &X509Certificate<'_>, is_authority| {
                issuer.subject() == current.issuer()
                    && may_issue(issuer, links_below, is_authority)
                    && check(issuer, side, now).is_ok()
                    && current.signature_algorithm.algorithm != OID_PKCS1_SHA1WITHRSA
                    && current.verify_signature(Some(issuer.public_key())).is_ok()
            };
            if authorities.iter().any(|authority| has_issued(authority, true)) {
                return Ok(());
            }
            let Some(next) = offered.iter().position(|issuer| has_issued(issuer, false)) else {
                break;
            };
            current = offered.swap_remove(next);
        }
        Err(CertificateError::UnknownIssuer)
    }

    fn verify_tls12(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let certificate = parse(leaf)?;
        let key = &certificate.public_key().subject_public_key.data;
        // In TLS 1.2 a scheme does not name the curve, so it may stand for several algorithms.
        let algorithms =
            self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let is_valid = algorithms
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|algorithm| algorithm.verify_signature(key, message, signed.signature()).is_ok());
        is_valid
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(leaf)?.tbs_certificate.subject_pki.raw.into();
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }
}

/// What must hold for each certificate of a chain.
fn check(
    certificate: &X509Certificate<'_>,
    side: Side,
    now: ASN1Time,
) -> Result<(), CertificateError> {
    if now < certificate.validity().not_before {
        return Err(CertificateError::NotValidYet);
    }
    if now > certificate.validity().not_after {
        return Err(CertificateError::Expired);
    }
    certificate.extensions().iter().try_for_each(|extension| check_extension(extension, side))
}

fn check_extension(extension: &X509Extension<'_>, side: Side) -> Result<(), CertificateError> {
    let suits = |for_clients, for_servers| match (side, for_clients, for_servers) {
        (Side::Client, true, _) | (Side::Server, _, true) => Ok(()),
        _ => Err(CertificateError::InvalidPurpose),
    };
    match extension.parsed_extension() {
        ParsedExtension::ExtendedKeyUsage(usage) => suits(usage.client_auth, usage.server_auth),
        ParsedExtension::NSCertType(kind) if !kind.ssl_ca() => {
            suits(kind.ssl_client(), kind.ssl_server())
        }
        ParsedExtension::BasicConstraints(_)
        | ParsedExtension::KeyUsage(_)
        | ParsedExtension::SubjectAlternativeName(_)
        | ParsedExtension::CertificatePolicies(_) => Ok(()),
        ParsedExtension::NameConstraints(_) => Err(CertificateError::UnhandledCriticalExtension),
        ParsedExtension::ParseError { .. } => Err(CertificateError::BadEncoding),
        _ if extension.critical => Err(CertificateError::UnhandledCriticalExtension),
        _ => Ok(()),
    }
}

/// Version 1 has no way to mark an authority, so such an issuer counts only if it is configured.
fn may_issue(issuer: &X509Certificate<'_>, links_below: u32, is_configured: bool) -> bool {
    let is_marked = match issuer.basic_constraints() {
        Ok(Some(marks)) => {
            marks.value.ca && marks.value.path_len_constraint.is_none_or(|max| links_below <= max)
        }
        Ok(None) => is_configured && issuer.subject() == issuer.issuer(),
        Err(_) => false,
    };
    is_marked
        && issuer
            .key_usage()
            .is_ok_and(|usage| usage.is_none_or(|usage| usage.value.key_cert_sign()))
}

/// The two traits have these methods in common.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verify_tls12(message, leaf, signed)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verify_tls13(message, leaf, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(leaf, intermediates, Side::Server, now)?;
        Ok(ServerCertVerified::assertion())
    }

    handshake_signatures!();
}

impl ClientCertVerifier for Trust {
    fn offer_client_auth(&self) -> bool {
        self.clients != ClientCertificates::Ignored
    }

    fn client_auth_mandatory(&self) -> bool {
        self.clients == ClientCertificates::Required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(leaf, intermediates, Side::Client, now)?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!();
}
