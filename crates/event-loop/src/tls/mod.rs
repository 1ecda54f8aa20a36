//! TLS, with the rules that deployments of the peers rely on.

mod authorities;
mod cache;
mod certificate;
mod ciphers;
mod files;
mod key;
mod names;
mod session;
mod stand_in;
mod trust;

use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::server::NoServerSessionStorage;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};

use self::authorities::Authorities;
use self::cache::{Cache, CacheLimits};
use self::ciphers::Choice;
pub use self::names::Names;
pub(crate) use self::session::Session;
use self::trust::Trust;

/// Certificates and choices, loaded and checked. A session keeps those that it began with.
#[derive(Debug, Clone)]
pub struct Context {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
    warnings: Vec<String>,
}

#[derive(Default)]
pub struct Options<'a> {
    /// Shown to those who connect. Without one, a context can only dial.
    pub identity: Option<Identity<'a>>,
    /// Shown when dialling, in place of `identity`.
    pub client_identity: Option<Identity<'a>>,
    pub authority_file: Option<&'a Path>,
    pub authority_folder: Option<&'a Path>,
    pub client_certificates: ClientCertificates,
    /// These three have OpenSSL's spelling.
    pub protocols: Option<&'a str>,
    pub tls12_ciphers: Option<&'a str>,
    pub tls13_ciphers: Option<&'a str>,
    pub prefers_own_ciphers: bool,
    /// With 0, no session can be resumed.
    pub cached_sessions: usize,
    /// Without one, a session is kept until newer ones push it out.
    pub session_lifetime: Option<Duration>,
}

#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub chain: &'a Path,
    pub key: &'a Path,
    pub passphrase: Option<&'a [u8]>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ClientCertificates {
    #[default]
    Ignored,
    /// Checked if one is shown.
    Optional,
    Required,
}

impl Context {
    /// Reads the files. The error names the file or the option at fault.
    pub fn new(options: &Options<'_>) -> Result<Self, String> {
        let mut warnings = Vec::new();
        let Choice { versions, provider, strength } = Choice::new(options, &mut warnings)?;
        let provider = Arc::new(provider);
        let authorities =
            files::authorities(options.authority_file, options.authority_folder, &mut warnings)?;
        let trust = Arc::new(Trust {
            authorities: Authorities::new(&authorities, &mut warnings),
            clients: options.client_certificates,
            algorithms: provider.signature_verification_algorithms,
            strength,
        });
        let load = |identity| {
            files::certified_key(identity, &trust.authorities, &provider)
                .map(SingleCertAndKey::from)
        };

        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(|error| error.to_string())?
            .with_client_cert_verifier(trust.clone());
        let mut server = match options.identity {
            Some(identity) => server.with_cert_resolver(Arc::new(load(identity)?)),
            None => server
                .with_cert_resolver(Arc::new(rustls::server::ResolvesServerCertUsingSni::new())),
        };
        server.ignore_client_order = options.prefers_own_ciphers;
        let lifetime = options.session_lifetime.unwrap_or(Duration::MAX);
        server.session_storage = match options.cached_sessions {
            0 => Arc::new(NoServerSessionStorage {}),
            sessions => Arc::new(Cache::new(CacheLimits { sessions, lifetime })),
        };

        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(trust.clone());
        let mut client = match options.client_identity.or(options.identity) {
            Some(identity) => client.with_client_cert_resolver(Arc::new(load(identity)?)),
            None => client.with_no_client_auth(),
        };
        // Several nodes can share an address, and each must show its own certificate.
        client.resumption = Resumption::disabled();
        Ok(Self { server: Arc::new(server), client: Arc::new(client), warnings })
    }

    /// What the options ask for in vain.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Wraps a blocking connection that has been dialled.
    #[deprecated = "use `connect_blocking`, which sends the host's name and works on any platform"]
    #[allow(clippy::disallowed_types)]
    pub fn wrap(
        &self,
        stream: std::net::TcpStream,
    ) -> io::Result<impl Read + Write + Send + use<>> {
        let ip = stream.peer_addr()?.ip();
        Ok(rustls::StreamOwned::new(self.dial(&ip.to_string(), ip)?, stream))
    }

    /// A host name is sent in the handshake, for proxies that route by it. An address never is.
    pub(crate) fn dial(&self, host: &str, ip: IpAddr) -> io::Result<ClientConnection> {
        let name = ServerName::try_from(host.to_owned()).unwrap_or(ip.into());
        ClientConnection::new(self.client.clone(), name).map_err(io::Error::other)
    }

    pub(crate) fn answer(&self) -> io::Result<ServerConnection> {
        ServerConnection::new(self.server.clone()).map_err(io::Error::other)
    }
}
