//! Certificate chains, and what the peers make of each. The same checks run on Regent and on Redict.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::{Authority, Node, Port, Program};

const CA: &str = "basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign";
const LEAF: &str = "basicConstraints=CA:FALSE\nsubjectAltName=DNS:app.example";
const VERSION_1: &str = "";
const ONLY_APP: &str =
    "basicConstraints=CA:TRUE\nnameConstraints=critical,permitted;DNS:app.example";
const ONLY_OTHER: &str = "basicConstraints=CA:TRUE\nnameConstraints=permitted;DNS:other.example";
const NO_LINKS: &str = "basicConstraints=CA:TRUE,pathlen:0";
const POLICY: &str = "basicConstraints=CA:TRUE\ncertificatePolicies=critical,1.2.3.4";
const UNKNOWN_RULE: &str = "basicConstraints=CA:TRUE\n1.2.3.4=critical,DER:0500";
const FOR_SERVERS: &str = "basicConstraints=CA:TRUE\nextendedKeyUsage=serverAuth";
const NOT_FOR_ISSUING: &str = "basicConstraints=CA:TRUE\nkeyUsage=digitalSignature";
const UNMARKED: &str = "subjectKeyIdentifier=hash";
const P521: &str = "ec -pkeyopt ec_paramgen_curve:P-521";

/// How to make one certificate.
#[derive(Clone, Copy)]
struct Recipe {
    extensions: &'static str,
    key: &'static str,
    signing: &'static str,
    name: Option<&'static str>,
}

/// A server, and the certificates that have been made for it and its clients.
struct Rig {
    files: Authority,
    made: usize,
    port: Port,
    node: Node,
}

fn with(extensions: &'static str) -> Recipe {
    Recipe { extensions, key: "ec -pkeyopt ec_paramgen_curve:P-256", signing: "", name: None }
}

impl Recipe {
    fn key(self, key: &'static str) -> Self {
        Self { key, ..self }
    }

    fn signed(self, signing: &'static str) -> Self {
        Self { signing, ..self }
    }

    fn named(self, name: &'static str) -> Self {
        Self { name: Some(name), ..self }
    }

    fn expired(self) -> Self {
        self.signed("-days -1")
    }
}

/// Each goes from the root to the leaf.
fn good_chains() -> Vec<(&'static str, Vec<Recipe>)> {
    let [ca, leaf] = [CA, LEAF].map(with);
    let pss = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest";
    vec![
        ("plain", vec![ca, ca, leaf]),
        ("six links", [vec![ca; 7], vec![leaf]].concat()),
        ("its own authority", vec![with("basicConstraints=critical,CA:TRUE")]),
        ("self-signed leaf", vec![leaf]),
        ("version 1 leaf", vec![ca, ca, with(VERSION_1)]),
        ("version 1 root", vec![with(VERSION_1), ca, leaf]),
        ("leaf marked as an authority", vec![ca, ca, with("basicConstraints=CA:TRUE")]),
        ("root with only a key usage", vec![with("keyUsage=keyCertSign"), leaf]),
        ("path length met", vec![with("basicConstraints=CA:TRUE,pathlen:1"), with(NO_LINKS), leaf]),
        ("name constraints met", vec![with(ONLY_APP), with(ONLY_APP), leaf]),
        ("common name permitted", vec![with(ONLY_APP), with(VERSION_1).named("a.app.example")]),
        ("common name is no host", vec![with(ONLY_OTHER), with(VERSION_1).named("app")]),
        ("common name beside a DNS name", vec![with(ONLY_APP), leaf.named("other.example")]),
        ("critical policies", vec![with(POLICY), with(POLICY), with(POLICY)]),
        ("Netscape client", vec![ca, with("nsCertType=critical,client")]),
        ("signing key", vec![ca, with("keyUsage=critical,digitalSignature")]),
        ("P-521", vec![ca.key(P521), ca.key(P521), leaf.signed("-sha512")]),
        ("SHA-384", vec![ca, ca.signed("-sha384"), leaf.signed("-sha384")]),
        ("Ed25519", vec![ca.key("ed25519"), leaf.key("ed25519")]),
        ("RSA-PSS", vec![ca.key("rsa:2048"), leaf.key("rsa:2048").signed(pss)]),
        ("root signed with SHA-1", vec![ca.signed("-sha1"), leaf]),
        ("link with its root's name", vec![ca.named("same"), ca.named("same"), leaf]),
    ]
}

fn bad_chains() -> Vec<(&'static str, Vec<Recipe>)> {
    let [ca, leaf] = [CA, LEAF].map(with);
    let address = with("subjectAltName=IP:10.0.0.1");
    let other_network = "basicConstraints=CA:TRUE\nnameConstraints=excluded;IP:10.0.0.0/255.0.0.0";
    vec![
        ("expired root", vec![ca.expired(), ca, leaf]),
        ("expired link", vec![ca, ca.expired(), leaf]),
        ("expired version 1 leaf", vec![ca, with(VERSION_1).expired()]),
        ("expired self-signed leaf", vec![leaf.expired()]),
        ("root's path length", vec![with(NO_LINKS), ca, leaf]),
        ("link's path length", vec![ca, with(NO_LINKS), ca, with(VERSION_1)]),
        ("root's name constraints", vec![with(ONLY_OTHER), ca, leaf]),
        ("link's name constraints", vec![ca, with(ONLY_OTHER), leaf]),
        ("excluded address", vec![with(other_network), address]),
        ("common name forbidden", vec![with(ONLY_OTHER), with(VERSION_1).named("app.example")]),
        ("common name beside an address", vec![with(ONLY_OTHER), address.named("app.example")]),
        ("root may not issue", vec![with(NOT_FOR_ISSUING), leaf]),
        ("link may not issue", vec![ca, with(NOT_FOR_ISSUING), leaf]),
        ("unmarked root", vec![with(UNMARKED), leaf]),
        ("unmarked link", vec![ca, with(UNMARKED), leaf]),
        ("link with only a key usage", vec![ca, with("keyUsage=keyCertSign"), leaf]),
        ("version 1 link", vec![ca, with(VERSION_1), leaf]),
        ("leaf as a root", vec![leaf, leaf]),
        ("leaf as a link", vec![ca, leaf, leaf]),
        ("root for servers", vec![with(FOR_SERVERS), leaf]),
        ("link for servers", vec![ca, with(FOR_SERVERS), leaf]),
        ("leaf for servers", vec![ca, with("extendedKeyUsage=serverAuth")]),
        ("Netscape server", vec![ca, with("nsCertType=server")]),
        ("key that may not sign", vec![ca, with("keyUsage=keyEncipherment")]),
        ("unknown rule in the root", vec![with(UNKNOWN_RULE), leaf]),
        ("unknown rule in a link", vec![ca, with(UNKNOWN_RULE), leaf]),
        ("unknown rule in the leaf", vec![ca, with(UNKNOWN_RULE)]),
        ("SHA-1", vec![ca, leaf.signed("-sha1")]),
        ("short key in the root", vec![ca.key("rsa:1024"), leaf]),
        ("short key in the leaf", vec![ca, leaf.key("rsa:1024")]),
    ]
}

/// A chain's fate is the same whether its links are shown by the client or known to the server.
pub fn check_client_chains(program: Program) {
    let mut rig = Rig::start(program);
    let mut wrong = Vec::new();
    for (is_good, chains) in [(true, good_chains()), (false, bad_chains())] {
        for (title, recipes) in chains {
            let chain = rig.make_chain(&recipes);
            let chain: Vec<_> = chain.iter().map(String::as_str).collect();
            let links = &chain[1.min(chain.len() - 1)..chain.len() - 1];
            let leaf = chain[chain.len() - 1];
            rig.trust(&chain[..1]);
            if rig.admits(leaf, links, "-tls1_3") != is_good {
                wrong.push(format!("{title}, shown"));
            }
            rig.trust(&[&chain[..1], links].concat());
            if rig.admits(leaf, &[], "-tls1_2") != is_good {
                wrong.push(format!("{title}, known"));
            }
        }
    }
    assert!(wrong.is_empty(), "{program:?} is wrong about {wrong:#?}");
}

pub fn check_choice_of_path(program: Program) {
    let mut rig = Rig::start(program);
    let [root, link, leaf] = rig.make_chain(&[with(CA), with(CA), with(LEAF)]).try_into().unwrap();
    let mut admits = |trusted: &[&str], shown: &[&str]| {
        rig.trust(trusted);
        rig.admits(&leaf, shown, "")
    };
    assert!(admits(&[&root], &[&root, &link, &link]), "links in any order");
    assert!(!admits(&[&root], &[]), "a missing link");
    assert!(!admits(&[&link], &[&link, &root]), "a link without its root");
    assert!(!admits(&[&leaf], &[&link, &root]), "a leaf without its root");

    let old_root = rig.sign(&root, None, with(CA).expired());
    let old_link = rig.sign(&link, Some(&root), with(CA).expired());
    rig.trust(&[&old_root, &root, &old_link, &link]);
    assert!(rig.admits(&leaf, &[&old_link], ""), "renewed authorities beside the old ones");

    let other_root = rig.make(None, with(CA));
    let crossed = rig.sign(&link, Some(&other_root), with(CA));
    rig.trust(&[&other_root]);
    assert!(rig.admits(&leaf, &[&crossed], ""), "a link that another root has signed too");

    // What is changed here is in an extension that has no other bearing.
    let genuine = rig.make(Some(&other_root), with("certificatePolicies=1.2.3.77.77.77"));
    assert!(rig.admits(&genuine, &[], ""));
    let altered = rig.alter(&genuine, &[77, 77, 77], &[77, 77, 78]);
    assert!(!rig.admits(&altered, &[&genuine], ""), "an altered leaf beside its original");
}

pub fn check_own_chain_is_completed(program: Program) {
    let mut rig = Rig::start(program);
    let chain = rig.make_chain(&[with(CA), with(CA), with(CA), with(LEAF)]);
    let old_link = rig.sign(&chain[2], Some(&chain[1]), with(CA).expired());
    rig.trust(&[&old_link, &chain[2], &chain[0], &chain[1]]);
    let [cert, key] = ["crt", "key"].map(|kind| rig.path(&format!("{}.{kind}", chain[3])));
    rig.node.client().ok(["CONFIG", "SET", "tls-cert-file", &cert, "tls-key-file", &key]);
    let strictly = format!("-verify_return_error -CAfile {}.crt", chain[0]);
    assert!(rig.admits(&chain[3], &[], &strictly));
}

pub fn check_security_level(program: Program) {
    let mut rig = Rig::start(program);
    let [root, weak] = rig.make_chain(&[with(CA), with(LEAF).key("rsa:2048")]).try_into().unwrap();
    let strong = rig.make(Some(&root), with(LEAF));
    rig.trust(&[&root]);
    for (level, admits_weak) in [(2, true), (3, false)] {
        rig.node.check(&format!("CONFIG SET tls-ciphers DEFAULT@SECLEVEL={level} => OK"));
        assert_eq!(rig.admits(&weak, &[], ""), admits_weak, "level {level}");
        assert!(rig.admits(&strong, &[], ""), "level {level}");
    }
}

impl Rig {
    fn start(program: Program) -> Self {
        let files = Authority::create();
        let port = Port::reserve();
        let node = Node::primary()
            .program(program)
            .set("tls-port", &port)
            .set("tls-cert-file", files.path("node.crt").display())
            .set("tls-key-file", files.path("node.key").display())
            .set("tls-ca-cert-file", files.path("ca.crt").display())
            .start();
        Self { files, made: 0, port, node }
    }

    fn make_chain(&mut self, recipes: &[Recipe]) -> Vec<String> {
        let mut chain: Vec<String> = Vec::new();
        for &recipe in recipes {
            chain.push(self.make(chain.last().map(String::as_str), recipe));
        }
        chain
    }

    /// Returns the stem of the new `.crt` and `.key`.
    fn make(&mut self, issuer: Option<&str>, recipe: Recipe) -> String {
        let stem = self.new_stem();
        let name = recipe.name.unwrap_or(&stem);
        self.files.openssl(&format!(
            "req -newkey {} -nodes -subj /CN={name} -keyout {stem}.key -out {stem}.csr",
            recipe.key
        ));
        self.sign(&stem, issuer, recipe)
    }

    /// Makes another certificate with the same name and key.
    fn sign(&mut self, like: &str, issuer: Option<&str>, recipe: Recipe) -> String {
        let stem = self.copy_key(like);
        let signer = match issuer {
            Some(issuer) => format!("-CA {issuer}.crt -CAkey {issuer}.key"),
            None => format!("-key {stem}.key"),
        };
        fs::write(self.path("extensions"), recipe.extensions).unwrap();
        let extend = if recipe.extensions.is_empty() { "" } else { "-extfile extensions" };
        self.files.openssl(&format!(
            "x509 -req -in {stem}.csr {signer} {extend} {} -out {stem}.crt",
            recipe.signing
        ));
        stem
    }

    fn alter(&mut self, like: &str, old: &[u8], new: &[u8]) -> String {
        let stem = self.copy_key(like);
        self.files.openssl(&format!("x509 -in {like}.crt -outform DER -out der"));
        let mut der = fs::read(self.path("der")).unwrap();
        let start = memchr::memmem::find(&der, old).expect("finding the bytes to alter");
        der[start..start + old.len()].copy_from_slice(new);
        fs::write(self.path("der"), der).unwrap();
        self.files.openssl(&format!("x509 -in der -inform DER -out {stem}.crt"));
        stem
    }

    fn trust(&mut self, authorities: &[&str]) {
        let file = self.bundle(authorities);
        self.node.client().ok(["CONFIG", "SET", "tls-ca-cert-file", &file]);
    }

    /// Whether a client that shows these gets an answer. `options` are for `openssl s_client`.
    fn admits(&mut self, leaf: &str, links: &[&str], options: &str) -> bool {
        let mut command = Command::new("openssl");
        command.current_dir(self.files.path(""));
        command.args(["s_client", "-quiet", "-cipher", "DEFAULT@SECLEVEL=0"]);
        command.args(["-connect", &self.port.address().to_string()]);
        command.args(["-cert", &format!("{leaf}.crt"), "-key", &format!("{leaf}.key")]);
        if !links.is_empty() {
            command.args(["-cert_chain", &self.bundle(links)]);
        }
        command.args(options.split_whitespace());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut client = command.spawn().expect("this test needs the openssl program");
        let _unless_refused_already = client.stdin.take().unwrap().write_all(b"PING\r\nQUIT\r\n");
        let answer = BufReader::new(client.stdout.as_mut().unwrap()).lines().next();
        client.wait().unwrap();
        answer.is_some_and(|line| line.unwrap() == "+PONG")
    }

    fn bundle(&mut self, stems: &[&str]) -> String {
        let read = |stem: &str| fs::read_to_string(self.path(&format!("{stem}.crt"))).unwrap();
        let text: String = stems.iter().map(|stem| read(stem)).collect();
        let name = self.new_stem();
        fs::write(self.path(&name), text).unwrap();
        self.path(&name)
    }

    fn copy_key(&mut self, like: &str) -> String {
        let stem = self.new_stem();
        for kind in ["key", "csr"] {
            let [from, to] = [like, &stem].map(|stem| self.path(&format!("{stem}.{kind}")));
            fs::copy(from, to).unwrap();
        }
        stem
    }

    fn new_stem(&mut self) -> String {
        self.made += 1;
        format!("n{}", self.made)
    }

    fn path(&self, file: &str) -> String {
        self.files.path(file).display().to_string()
    }
}
