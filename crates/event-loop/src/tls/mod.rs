//! TLS, with the rules that deployments of the peers rely on.

mod ciphers;
mod files;
mod session;
mod trust;

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection, StreamOwned};

pub(crate) use self::session::Session;
use self::trust::Trust;

/// Certificates and choices, loaded and checked. A session keeps those that it began with.
#[derive(Debug, Clone)]
pub struct Context {
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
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
    pub cached_sessions: usize,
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
        let provider = Arc::new(ciphers::provider(options.tls12_ciphers, options.tls13_ciphers)?);
        let versions = ciphers::versions(options.protocols)?;
        let authorities = files::authorities(options.authority_file, options.authority_folder)?;
        let trust = Arc::new(Trust::new(authorities, options.client_certificates, &provider));
        let load = |identity| files::certified_key(identity, &provider).map(SingleCertAndKey::from);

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
        server.session_storage = match options.cached_sessions {
            0 => Arc::new(NoServerSessionStorage {}),
            count => ServerSessionMemoryCache::new(count),
        };

        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(trust);
        let mut client = match options.client_identity.or(options.identity) {
            Some(identity) => client.with_client_cert_resolver(Arc::new(load(identity)?)),
            None => client.with_no_client_auth(),
        };
        // Several nodes can share an address, and each must show its own certificate.
        client.resumption = Resumption::disabled();
        Ok(Self { server: Arc::new(server), client: Arc::new(client) })
    }

    /// Wraps a blocking connection that has been dialled.
    pub fn wrap(&self, stream: TcpStream) -> io::Result<impl Read + Write + Send + use<>> {
        Ok(StreamOwned::new(self.dial(stream.peer_addr()?.ip())?, stream))
    }

    pub(crate) fn dial(&self, to: std::net::IpAddr) -> io::Result<ClientConnection> {
        ClientConnection::new(self.client.clone(), to.into()).map_err(io::Error::other)
    }

    pub(crate) fn answer(&self) -> io::Result<ServerConnection> {
        ServerConnection::new(self.server.clone()).map_err(io::Error::other)
    }
}
