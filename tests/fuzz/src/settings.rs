//! Config files and ACL rules. What is accepted must survive being written out and read again.

use acl::{Catalog, Categories, User};
use config::text::TextFile;
use config::{Config, Directive, Mode, Origin, Rewrite, SetRules, Sources};

pub fn config_file(input: &[u8]) {
    let Ok(text) = TextFile::decode(input) else { return };
    let parse = |(_, line)| Directive::parse(line, Origin::CommandLine).ok();
    let directives: Vec<_> = text.statements().filter_map(parse).collect();
    // That would read whatever file the fuzzer happens to name.
    if directives.iter().any(|directive| directive.words[0].eq_ignore_ascii_case(b"include")) {
        return;
    }
    if let Some(loaded) = load(input) {
        assert_survives_rewrite(&loaded.config, input);
        let lines: Vec<_> = loaded.sentinel.iter().map(Directive::arguments).collect();
        if let Ok(config) = sentinel::Config::parse(&lines) {
            crate::watcher::assert_survives_saving(&config);
        }
    }
    let rules = SetRules { allows_protected: true, is_loading: false };
    let defaults = load(b"").expect("the defaults load").config;
    if let Some([name, value]) = directives.last().map(|directive| &directive.words[..])
        && let Ok(update) = defaults.with(&[(name, value)], rules)
    {
        assert_survives_rewrite(&update.config, b"");
    }
}

pub fn acl_rules(input: &[u8]) {
    let (read, write) = (Categories::READ, Categories::WRITE);
    let commands = [("get", read), ("set", write), ("config", read), ("config|set", write)];
    let catalog = Catalog::new(commands.into());
    let blank = User::new(&catalog, false);
    let Ok(user) = blank.with(&crate::split(input, b'\n'), &catalog) else { return };
    let copy = blank.with(&user.rules(), &catalog).expect("a user's own rules are valid");
    assert_eq!(copy.rules(), user.rules());
    for command in 0..commands.len() {
        let keys = vec![(&b"key"[..], acl::KeyUse::all())];
        let channels = vec![acl::Channel::Name(b"news")];
        let request = acl::Request { command, first_arg: Some(b"key"), keys, channels };
        assert_eq!(copy.check(&request), user.check(&request));
    }
}

fn load(text: &[u8]) -> Option<config::Loaded> {
    let mut sources = Sources::parse(Vec::<String>::new());
    sources.stdin = Some(text.to_vec());
    config::load(Mode::Sentinel, &sources).ok()
}

fn assert_survives_rewrite(config: &Config, original: &[u8]) {
    let Ok(text) = Rewrite::new(Mode::Sentinel, config).render(original, |_| Vec::new()) else {
        return;
    };
    let Some(loaded) = load(&text) else { panic!("{} does not load", text.escape_ascii()) };
    for (before, after) in config.get(&["*"]).into_iter().zip(loaded.config.get(&["*"])) {
        assert_eq!(before, after, "{}", text.escape_ascii());
    }
}
