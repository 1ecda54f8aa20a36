//! Certificates for tests. Unusual ones come from the `openssl` program, as an operator's would.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;

/// A folder that starts with `ca.crt`, and `node.crt` for 127.0.0.1, each with its `.key`.
pub struct Authority {
    dir: TempDir,
}

impl Authority {
    pub const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

    #[track_caller]
    pub fn create() -> Authority {
        let authority =
            Authority { dir: TempDir::with_prefix("regent-ca-").expect("making a folder") };
        let new_key = || KeyPair::generate().expect("making a key");

        let ca_key = new_key();
        let mut ca = certificate_for("ca", &[]);
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.store("ca", ca.self_signed(&ca_key), &ca_key);

        let node_key = new_key();
        let node = certificate_for("node", &["127.0.0.1"]);
        authority.store("node", node.signed_by(&node_key, &Issuer::new(ca, ca_key)), &node_key);
        authority
    }

    /// Makes `name.crt` and `name.key`. Without extensions, the certificate is of X.509 version 1.
    #[track_caller]
    pub fn issue(&self, name: &str, issuer: &str, key_options: &str, extensions: &str) {
        std::fs::write(self.path("extensions"), extensions).expect("writing a file");
        let extend = if extensions.is_empty() { "" } else { "-extfile extensions" };
        self.openssl(&format!(
            "req {key_options} -subj /CN={name} -keyout {name}.key -out request"
        ));
        self.openssl(&format!(
            "x509 -req -in request -CA {issuer}.crt -CAkey {issuer}.key {extend} -out {name}.crt"
        ));
    }

    #[track_caller]
    pub fn openssl(&self, arguments: &str) {
        let output = Command::new("openssl")
            .current_dir(&self.dir)
            .args(arguments.split_whitespace())
            .output();
        let output = output.expect("this test needs the openssl program");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.dir.path().join(file)
    }

    fn store(&self, name: &str, signed: Result<rcgen::Certificate, rcgen::Error>, key: &KeyPair) {
        let certificate = signed.expect("signing a certificate");
        for (extension, text) in [("crt", certificate.pem()), ("key", key.serialize_pem())] {
            std::fs::write(self.path(&format!("{name}.{extension}")), text)
                .expect("writing a file");
        }
    }

    /// The settings for a node that speaks only TLS, on the port that `{port}` stands for.
    pub(crate) fn settings(&self) -> String {
        let [cert, key, ca] =
            ["node.crt", "node.key", "ca.crt"].map(|file| self.path(file).display().to_string());
        format!(
            "--port 0 --tls-port {{port}} --tls-replication yes --tls-cert-file {cert} --tls-key-file {key} --tls-ca-cert-file {ca}"
        )
    }

    pub(crate) fn client_config(&self) -> Arc<ClientConfig> {
        let read =
            |file| CertificateDer::from_pem_file(self.path(file)).expect("reading a certificate");
        let key = PrivateKeyDer::from_pem_file(self.path("node.key")).expect("reading a key");
        let mut roots = RootCertStore::empty();
        roots.add(read("ca.crt")).expect("trusting the authority");
        let config = ClientConfig::builder_with_provider(Arc::new(
            rustls::crypto::aws_lc_rs::default_provider(),
        ));
        let config = config
            .with_safe_default_protocol_versions()
            .expect("the defaults agree")
            .with_root_certificates(roots);
        Arc::new(
            config
                .with_client_auth_cert(vec![read("node.crt")], key)
                .expect("using the certificate"),
        )
    }
}

fn certificate_for(name: &str, addresses: &[&str]) -> CertificateParams {
    let addresses: Vec<_> = addresses.iter().map(ToString::to_string).collect();
    let mut params = CertificateParams::new(addresses).expect("the addresses are valid");
    params.distinguished_name.push(DnType::CommonName, name);
    params
}
