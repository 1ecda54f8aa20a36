//! Certificates that OpenSSL takes and `webpki` would refuse for their form alone.
//!
//! `webpki` follows the rules of the public web. Private deployments also use X.509 version 1, which
//! `openssl x509 -req` makes by default; leaves that are marked as authorities, which
//! `openssl req -x509` makes; and policies that are marked critical. So `webpki` is shown a stand-in:
//! the same names, key, dates and constraints in the form that it wants. It then finds and checks the
//! path itself, and [`AsSigned`] has it check each signature against the bytes that were really signed.

use pkcs8::der::asn1::{AnyRef, ObjectIdentifier};
use pkcs8::der::{self, Decode, Encode, Tag, TagNumber, Tagged};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, DnsName, InvalidSignature, SignatureVerificationAlgorithm,
};
use x509_parser::prelude::{GeneralName, X509Certificate};

use super::certificate::{self, Place};

#[derive(Debug)]
pub(super) struct StandIn {
    pub original: CertificateDer<'static>,
    pub der: CertificateDer<'static>,
    /// The part of `der` that a signature would cover, and that of `original`, which it does.
    body: Vec<u8>,
    signed_body: Vec<u8>,
}

/// Verifies a stand-in's signature over its original.
#[derive(Debug)]
pub(super) struct AsSigned<'a> {
    pub algorithm: &'a dyn SignatureVerificationAlgorithm,
    /// No two may be [alike](StandIn::is_like), or one would pass on the other's signature.
    pub stand_ins: &'a [&'a StandIn],
}

const VERSION: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber::N0 };
const EXTENSIONS: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber::N3 };
const DNS_NAME: Tag = Tag::ContextSpecific { constructed: false, number: TagNumber::N2 };
/// Serial number, signature algorithm, issuer, validity, subject and key.
const REQUIRED_FIELDS: usize = 6;

const BASIC_CONSTRAINTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.19");
const ALTERNATIVE_NAMES: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.17");
/// Extensions that are left out even if they are critical.
const LEFT_OUT: [ObjectIdentifier; 5] = [
    // The four about policies. Like the peers, we ask for no policy.
    ObjectIdentifier::new_unwrap("2.5.29.32"),
    ObjectIdentifier::new_unwrap("2.5.29.33"),
    ObjectIdentifier::new_unwrap("2.5.29.36"),
    ObjectIdentifier::new_unwrap("2.5.29.54"),
    // Netscape's certificate type, which is checked on the original.
    ObjectIdentifier::new_unwrap("2.16.840.1.113730.1.1"),
];

impl StandIn {
    /// `None` if the certificate is malformed.
    pub fn new(original: &CertificateDer<'_>, place: Place) -> Option<Self> {
        let parsed = certificate::parse(original).ok()?;
        let [signed_body, algorithm, signature] = elements(original).ok()?.try_into().ok()?;
        let signed_body = signed_body.to_der().ok()?;
        let host = implied_host(&parsed).filter(|_| place == Place::Leaf);
        let body = restate(&signed_body, place, host).ok()?;
        let der = vec![AnyRef::from_der(&body).ok()?, algorithm, signature].to_der().ok()?;
        Some(Self { original: original.clone().into_owned(), der: der.into(), body, signed_body })
    }

    pub fn is_like(&self, other: &Self) -> bool {
        self.body == other.body
    }
}

impl SignatureVerificationAlgorithm for AsSigned<'_> {
    fn verify_signature(
        &self,
        key: &[u8],
        body: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let stand_in = self.stand_ins.iter().find(|it| it.body == body).ok_or(InvalidSignature)?;
        self.algorithm.verify_signature(key, &stand_in.signed_body, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}

fn restate(body: &[u8], place: Place, host: Option<&str>) -> der::Result<Vec<u8>> {
    let mut fields = elements(body)?;
    let extensions = match fields.pop_if(|last| last.tag() == EXTENSIONS) {
        Some(field) => restate_extensions(elements(field.value())?, place, host)?,
        None => restate_extensions(Vec::new(), place, host)?,
    };
    let skipped = usize::from(fields.first().is_some_and(|first| first.tag() == VERSION));
    let version_3 = 2_u8.to_der()?;
    let mut restated = vec![AnyRef::new(VERSION, &version_3)?];
    restated.extend(fields.into_iter().skip(skipped).take(REQUIRED_FIELDS));
    restated.push(AnyRef::new(EXTENSIONS, &extensions)?);
    restated.to_der()
}

/// `host` is added to the alternative names.
fn restate_extensions(
    extensions: Vec<AnyRef<'_>>,
    place: Place,
    host: Option<&str>,
) -> der::Result<Vec<u8>> {
    let mut kept = Vec::new();
    let mut names = Vec::new();
    for extension in extensions {
        let parts: Vec<AnyRef<'_>> = extension.decode_as()?;
        let [id, .., value] = parts[..] else { return Err(Tag::Sequence.value_error()) };
        let is = |other: &ObjectIdentifier| id.value() == other.as_bytes();
        if is(&ALTERNATIVE_NAMES) && host.is_some() {
            names.extend(elements(value.value())?);
        } else if !(LEFT_OUT.iter().any(is) || (is(&BASIC_CONSTRAINTS) && place == Place::Leaf)) {
            kept.push(extension);
        }
    }
    let Some(host) = host else { return kept.to_der() };
    names.push(AnyRef::new(DNS_NAME, host.as_bytes())?);
    let names = names.to_der()?;
    let added =
        vec![(&ALTERNATIVE_NAMES).into(), AnyRef::new(Tag::OctetString, &names)?].to_der()?;
    [kept, vec![AnyRef::from_der(&added)?]].concat().to_der()
}

/// A leaf without a DNS name is held to name constraints by its common name, if that looks like one.
fn implied_host<'a>(leaf: &'a X509Certificate<'_>) -> Option<&'a str> {
    let names = leaf.subject_alternative_name().ok()?;
    let mut names = names.iter().flat_map(|names| &names.value.general_names);
    if names.any(|name| matches!(name, GeneralName::DNSName(_))) {
        return None;
    }
    let mut common_names = leaf.subject().iter_common_name().flat_map(|name| name.as_str());
    common_names.find(|&name| name.contains('.') && DnsName::try_from(name).is_ok())
}

fn elements(sequence: &[u8]) -> der::Result<Vec<AnyRef<'_>>> {
    Vec::from_der(sequence)
}
