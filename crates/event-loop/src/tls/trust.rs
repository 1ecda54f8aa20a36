//! Whose certificate is accepted.
//!
//! As in the peers, a certificate must lead to a configured authority, and its names do not matter.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::ClientCertificates;
use super::authorities::{Authorities, Demands};
use super::certificate::{Place, Side, explain};
use super::stand_in::StandIn;

#[derive(Debug)]
pub(super) struct Trust {
    pub authorities: Authorities,
    pub clients: ClientCertificates,
    pub algorithms: WebPkiSupportedAlgorithms,
    /// The least strength of a key, in bits.
    pub strength: usize,
}

impl Trust {
    fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        side: Side,
        now: UnixTime,
    ) -> Result<(), CertificateError> {
        let demands =
            Demands { side, now, algorithms: self.algorithms.all, strength: self.strength };
        self.authorities.verify(leaf, intermediates, &demands).map_err(explain)
    }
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
            verify_tls12_signature(message, &restate(leaf)?, signed, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, &restate(leaf)?, signed, &self.algorithms)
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

/// The leaf in the form from which `webpki` will read a key.
fn restate(leaf: &CertificateDer<'_>) -> Result<CertificateDer<'static>, CertificateError> {
    Ok(StandIn::new(leaf, Place::Leaf).ok_or(CertificateError::BadEncoding)?.der)
}
