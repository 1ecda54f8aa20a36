//! Whom a certificate names.

use rustls::pki_types::CertificateDer;
use x509_parser::prelude::GeneralName;

use super::certificate::parse;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Names {
    /// The first of the subject's.
    pub common_name: Option<String>,
    /// Among its alternative names.
    pub uris: Vec<String>,
}

impl Names {
    pub(super) fn of(der: &CertificateDer<'_>) -> Option<Self> {
        let certificate = parse(der).ok()?;
        let common_name = certificate.subject().iter_common_name().next();
        let alternatives = certificate.subject_alternative_name().ok()?;
        let uris = alternatives.iter().flat_map(|it| &it.value.general_names).filter_map(|name| {
            if let GeneralName::URI(uri) = name { Some((*uri).to_owned()) } else { None }
        });
        Some(Self {
            common_name: common_name.and_then(|name| name.as_str().ok()).map(str::to_owned),
            uris: uris.collect(),
        })
    }
}
