//! The configured authorities, and the paths that lead to them.
//!
//! As in the peers, a path must end at a self-signed certificate among them. The others may serve as
//! links, and are checked like any that the other end shows.

use std::ptr;

use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, Error, KeyUsage, VerifiedPath};
use x509_parser::prelude::X509Certificate;

use super::certificate::{self, Place, Side, parse};
use super::stand_in::{AsSigned, StandIn};

#[derive(Debug, Default)]
pub(super) struct Authorities {
    roots: Vec<StandIn>,
    /// One for each root.
    anchors: Vec<TrustAnchor<'static>>,
    links: Vec<StandIn>,
}

/// What a chain is checked for.
pub(super) struct Demands<'a> {
    pub side: Side,
    pub now: UnixTime,
    pub algorithms: &'a [&'a dyn SignatureVerificationAlgorithm],
    /// The least strength of a key, in bits.
    pub strength: usize,
}

/// `webpki` follows at most six links. This bounds the work that a stranger can ask for.
const MAX_SHOWN_LINKS: usize = 16;

impl Authorities {
    /// One that cannot be used is left out with a warning, since a bundle may hold hundreds.
    pub fn new(certificates: &[CertificateDer<'_>], warnings: &mut Vec<String>) -> Self {
        let mut authorities = Self::default();
        for der in certificates {
            if let Err(error) = authorities.add(der) {
                let name = parse(der).map(|it| it.subject().to_string()).unwrap_or_default();
                warnings.push(format!("Ignoring the TLS authority {name:?}: {error}"));
            }
        }
        if authorities.roots.is_empty() && !certificates.is_empty() {
            let warning = "None of the TLS authorities is self-signed, so no certificate can be \
                accepted. Add their root to 'tls-ca-cert-file'";
            warnings.push(warning.into());
        }
        authorities
    }

    pub fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        shown_links: &[CertificateDer<'_>],
        demands: &Demands<'_>,
    ) -> Result<(), Error> {
        let parsed = parse(leaf)?;
        demands.check(&parsed, Place::Leaf)?;
        let stand_in = StandIn::new(leaf, Place::Leaf).ok_or(Error::BadDer)?;
        let end_entity = EndEntityCert::try_from(&stand_in.der)?;
        if self.roots.iter().any(|root| root.original == *leaf) {
            return Ok(());
        }

        let shown: Vec<_> = shown_links
            .iter()
            .take(MAX_SHOWN_LINKS)
            .filter_map(|link| StandIn::new(link, Place::Issuer))
            .collect();
        let mut stand_ins = vec![&stand_in];
        for link in self.links.iter().chain(&shown) {
            if !stand_ins.iter().any(|other| other.is_like(link)) {
                stand_ins.push(link);
            }
        }
        let links: Vec<_> = stand_ins[1..].iter().map(|link| link.der.as_ref().into()).collect();
        let as_signed = |&algorithm| AsSigned { algorithm, stand_ins: &stand_ins };
        let algorithms: Vec<_> = demands.algorithms.iter().map(as_signed).collect();
        let algorithms: Vec<_> = algorithms.iter().map(|algorithm| algorithm as _).collect();
        let usage = match demands.side {
            Side::Client => KeyUsage::client_auth(),
            Side::Server => KeyUsage::server_auth(),
        };
        let check = |path: &VerifiedPath<'_>| self.check_issuers(path, &stand_ins, demands);
        let now = demands.now;
        end_entity
            .verify_for_usage(&algorithms, &self.anchors, &links, now, usage, None, Some(&check))
            .map(drop)
    }

    /// Adds the links above a certificate that came alone, for those who know only the root.
    pub fn complete(&self, chain: &mut Vec<CertificateDer<'static>>) {
        let [leaf] = &chain[..] else { return };
        let mut links: Vec<_> = self.links.iter().map(|link| &link.original).collect();
        // A renewed link may stand beside the one that it replaces.
        links.sort_by_key(|link| parse(link).is_ok_and(|link| !link.validity().is_valid()));
        let mut last = leaf.clone();
        while let Some(&issuer) = links.iter().find(|link| is_next_link(&last, link))
            && !chain.contains(issuer)
        {
            chain.push(issuer.clone());
            last = issuer.clone();
        }
    }

    fn add(&mut self, der: &CertificateDer<'_>) -> Result<(), Error> {
        let stand_in = StandIn::new(der, Place::Issuer).ok_or(Error::BadDer)?;
        // This refuses unknown critical extensions, which an anchor would get away with.
        EndEntityCert::try_from(&stand_in.der)?;
        if certificate::is_self_signed(&parse(der)?) {
            self.anchors.push(webpki::anchor_from_trusted_cert(&stand_in.der)?.to_owned());
            self.roots.push(stand_in);
        } else {
            self.links.push(stand_in);
        }
        Ok(())
    }

    /// If this fails, `webpki` looks for another path.
    fn check_issuers(
        &self,
        path: &VerifiedPath<'_>,
        stand_ins: &[&StandIn],
        demands: &Demands<'_>,
    ) -> Result<(), Error> {
        for link in path.intermediate_certificates() {
            let link = stand_ins.iter().find(|it| it.der == link.der()).ok_or(Error::BadDer)?;
            demands.check(&parse(&link.original)?, Place::Issuer)?;
        }
        let index = self.anchors.iter().position(|anchor| ptr::eq(anchor, path.anchor()));
        let root = parse(&self.roots[index.ok_or(Error::UnknownIssuer)?].original)?;
        demands.check(&root, Place::Issuer)?;
        certificate::check_root(&root, path.intermediate_certificates().count())
    }
}

impl Demands<'_> {
    fn check(&self, certificate: &X509Certificate<'_>, place: Place) -> Result<(), Error> {
        certificate::check_dates(certificate, self.now)?;
        certificate::check_purpose(certificate, place, self.side)?;
        if certificate::strength(certificate) < self.strength {
            return Err(Error::CertDistrusted);
        }
        Ok(())
    }
}

fn is_next_link(last: &CertificateDer<'_>, link: &CertificateDer<'_>) -> bool {
    let (Ok(last), Ok(link)) = (parse(last), parse(link)) else { return false };
    link.is_ca() && certificate::names_as_issuer(&last, &link)
}
