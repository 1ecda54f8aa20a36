//! `AUTH` and `ACL`.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use acl::{Channel, RuleError, Selector};
use commands::{Arg, Args, Categories, Error, Flags, Result, Spec, in_group};
use config::{Config, ConfigError, Origin};
use log::warn;
use resp_codec::ReplyBuf;

use super::declarations::{Declarations, check_name};
use super::{DEFAULT_USER, authenticate, find_denial};
use crate::front::Front;
use crate::front::client::{Client, ClientId};
use crate::front::pubsub::Topic;
use crate::introspection::{help, help_spec};
use crate::process::Process;
use crate::table::{Serve, ServerCommand};

pub(crate) fn commands() -> Vec<ServerCommand> {
    let public = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary)
            .flags(Flags::NOSCRIPT | Flags::ANY_TIME | Flags::SENTINEL | Flags::NO_DATA)
    };
    let admin =
        |name, arity, syntax, summary| public(name, arity, syntax, summary).flags(Flags::ADMIN);
    let auth = public("auth", -2, "[user] password", "Logs in.")
        .flags(Flags::FAST | Flags::NO_AUTH | Flags::ALLOW_BUSY)
        .acl(Categories::CONNECTION)
        .secret_if(|_, index| index > 0)
        .with_front(auth);
    let acl = vec![
        Spec::new("acl", -2, "", "Manages users.").flags(Flags::SENTINEL).container(),
        public("acl|whoami", 2, "", "Names this connection's user.").with_front(who_am_i),
        public("acl|cat", -2, "[category]", "Lists the categories, or the commands in one.")
            .with_client(categories),
        public("acl|genpass", -2, "[bits]", "Makes a random password.")
            .with_client(generate_password),
        admin("acl|setuser", -3, "user [rule ...]", "Creates or changes a user.")
            .secret_if(|_, index| index > 1)
            .with_front(set_user),
        admin("acl|getuser", 3, "user", "Describes a user.")
            .secret_if(|_, index| index > 1)
            .with_front(get_user),
        admin("acl|deluser", -3, "user [user ...]", "Removes users, and closes their connections.")
            .secret_if(|_, index| index > 1)
            .with_front(delete_users),
        admin("acl|users", 2, "", "Lists the users' names.").with_front(list_names),
        admin("acl|list", 2, "", "Lists the users with their rules.").with_front(list),
        admin("acl|load", 2, "", "Replaces the users with those in the ACL file.").with_front(load),
        admin("acl|save", 2, "", "Writes the users to the ACL file.").with_front(save),
        admin("acl|log", -2, "[count | RESET]", "Lists recent denials.").with_front(log),
        admin(
            "acl|dryrun",
            -4,
            "user command [argument ...]",
            "Says whether a user may run a request.",
        )
        .with_front(dry_run),
        help_spec("acl|help").flags(Flags::SENTINEL).with_client(help),
    ];
    in_group("connection", vec![auth]).into_iter().chain(in_group("server", acl)).collect()
}

fn auth(front: &mut Front, process: &Process, id: ClientId, args: Args<'_>) -> Result {
    match args[1..] {
        [_] if !front.access.users.default_account().user.borrow().needs_password() => {
            Err(Error::new(
                "ERR AUTH <password> called without any password configured for the default user. Are \
             you sure your configuration is correct?",
            ))
        }
        [password] => authenticate(front, &process.clock, id, DEFAULT_USER, password),
        [user, password] => authenticate(front, &process.clock, id, user, password),
        _ => Err(Error::SYNTAX),
    }?;
    front.clients[id].ok()
}

fn who_am_i(front: &mut Front, _: &Process, id: ClientId, _: Args<'_>) -> Result {
    let client = &mut front.clients[id];
    client.output.reply().bulk(front.access.user_name(&client.session));
    Ok(())
}

fn categories(client: &mut Client, process: &Process, args: Args<'_>) -> Result {
    let names: Vec<String> = match args[2..] {
        [] => Categories::all().names().collect(),
        [name] => {
            let unknown = || Error::concat(&[b"ERR Unknown category '", name, b"'"]);
            let category = Categories::named(name).ok_or_else(unknown)?;
            let rows = process.commands.iter().filter(|row| row.spec.categories.contains(category));
            rows.map(|row| row.spec.name.into()).collect()
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    client.reply().bulks(names);
    Ok(())
}

fn generate_password(client: &mut Client, _: &Process, args: Args<'_>) -> Result {
    let range = "ERR ACL GENPASS argument must be the number of bits for the output password, a \
                 positive number up to 4096";
    let bits = args.get(2).map_or(Ok(256), |bits| bits.integer_or(1..=4096, range))?;
    let digits = std::iter::repeat_with(crate::process::random_id).flat_map(String::into_bytes);
    client.reply().bulk(digits.take((bits as usize).div_ceil(4)).collect::<Vec<_>>());
    Ok(())
}

fn set_user(front: &mut Front, _: &Process, id: ClientId, args: Args<'_>) -> Result {
    let (access, name) = (&mut front.access, args[2]);
    check_name(name).map_err(|cause| format!("ERR {cause}"))?;
    let mut old =
        access.users.get(name).map_or_else(|| access.new_user(), |it| it.user.borrow().clone());
    old.set_channel_default(access.new_users_get_all_channels);
    let user = old.with(&args[3..], &access.catalog).map_err(|bad| match bad.error {
        RuleError::UnmatchedParenthesis => format!("ERR {} starting at '{}'.", bad.error, bad.rule),
        _ => format!("ERR Error in ACL SETUSER modifier '{}': {}", bad.rule, bad.error),
    })?;
    access.put(name, user);
    if let Some(account) = access.users.get(name) {
        account.set_count.update(|count| count + 1);
    }
    dismiss_unauthorized(front);
    front.clients[id].ok()
}

fn get_user(front: &mut Front, _: &Process, id: ClientId, args: Args<'_>) -> Result {
    let reply = front.clients[id].reply();
    let Some(account) = front.access.users.get(args[2]) else {
        reply.null();
        return Ok(());
    };
    let user = account.user.borrow();
    reply.map(6);
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(user.hashes());
    describe_selector(reply, &user.selectors()[0]);
    reply.bulk("selectors");
    reply.array(user.selectors().len() - 1);
    for selector in &user.selectors()[1..] {
        reply.map(3);
        describe_selector(reply, selector);
    }
    Ok(())
}

fn describe_selector(reply: &mut ReplyBuf, selector: &Selector) {
    reply.bulk("commands");
    reply.bulk(selector.describe_commands());
    reply.bulk("keys");
    reply.bulk(selector.key_rules().join(&b' '));
    reply.bulk("channels");
    reply.bulk(selector.channel_rules().join(&b' '));
}

fn delete_users(front: &mut Front, _: &Process, id: ClientId, args: Args<'_>) -> Result {
    if args[2..].contains(&DEFAULT_USER) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    let count = args[2..].iter().filter(|name| front.access.users.remove(name)).count();
    dismiss_unauthorized(front);
    front.clients[id].reply().count(count);
    Ok(())
}

fn list_names(front: &mut Front, _: &Process, id: ClientId, _: Args<'_>) -> Result {
    front.clients[id].reply().bulks(front.access.users.iter().map(|account| &account.name));
    Ok(())
}

fn list(front: &mut Front, _: &Process, id: ClientId, _: Args<'_>) -> Result {
    let lines = front.access.users.iter().map(|account| account.declaration().join(&b' '));
    front.clients[id].reply().bulks(lines);
    Ok(())
}

fn load(front: &mut Front, process: &Process, id: ClientId, _: Args<'_>) -> Result {
    if platform::fs::is_dir(file_path(&process.config)?) {
        return Err(Error::new("ERR The ACL file is a folder. No user has been changed."));
    }
    let declarations = Declarations::read(&process.config, &[], &front.access.catalog);
    let findings = &declarations.findings;
    if !findings.errors.is_empty() {
        let causes: Vec<_> = findings.errors.iter().map(describe_load_error).collect();
        return Err(format!("ERR {}. No user has been changed.", causes.join(". ")).into());
    }
    findings.warnings.iter().for_each(|warning| warn!("{warning}"));
    front.access.replace_users(declarations);
    dismiss_unauthorized(front);
    front.clients[id].ok()
}

/// In the peers' form.
fn describe_load_error(error: &ConfigError) -> String {
    match &error.origin {
        Origin::Line(path, line) => format!("{}:{line}: {}", path.display(), error.message),
        _ => error.to_string(),
    }
}

fn save(front: &mut Front, process: &Process, id: ClientId, _: Args<'_>) -> Result {
    let path = file_path(&process.config)?;
    let lines = front.access.users.iter().map(|account| account.file_line());
    let text: Vec<_> = lines.flat_map(|line| line.into_iter().chain([b'\n'])).collect();
    front.offload.reply_after(&mut front.clients, id, move || {
        let failure =
            |error| format!("ERR There was an error trying to save the ACLs: {error}").into();
        config::write_file(&path, &text, Path::new(".")).map_err(failure)
    });
    Ok(())
}

fn file_path(config: &Config) -> Result<PathBuf> {
    config.aclfile.clone().ok_or(Error::new(
        "ERR This instance is not configured to use an ACL file. Set 'aclfile', or keep the users \
         in the config file with CONFIG REWRITE.",
    ))
}

fn log(front: &mut Front, process: &Process, id: ClientId, args: Args<'_>) -> Result {
    let count = match args[2..] {
        [] => 10,
        [word] if word.is("RESET") => {
            front.access.denials.clear();
            return front.clients[id].ok();
        }
        [count] => count.integer()?.max(0) as usize,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    front.access.denials.describe(count, process.clock.unix_ms(), front.clients[id].reply());
    Ok(())
}

fn dry_run(front: &mut Front, process: &Process, id: ClientId, args: Args<'_>) -> Result {
    let (name, request) = (args[2], &args[3..]);
    let missing = |what: &[u8], name| Error::concat(&[b"ERR ", what, b" '", name, b"' not found"]);
    let account = front.access.users.get(name).ok_or_else(|| missing(b"User", name))?;
    let row = process.commands.find(request).ok_or_else(|| missing(b"Command", request[0]))?;
    if !row.spec.accepts_arg_count(request.len()) {
        return Err(Error::wrong_arity(row.spec.name));
    }
    let reply = front.clients[id].reply();
    match find_denial(&account.user.borrow(), row, request) {
        Some((reason, object)) => reply.bulk(reason.explain(name, object)),
        None => reply.ok(),
    }
    Ok(())
}

/// Closes the connections whose user has gone, or may no longer hear what they subscribe to.
fn dismiss_unauthorized(front: &mut Front) {
    let is_unauthorized = |client: &&Client| {
        let Some(account) = &client.session.account else { return false };
        let names = |topic| front.pubsub.names_of(client.id, topic);
        let channels = names(Topic::Channel).chain(names(Topic::ShardChannel)).map(Channel::Name);
        let mut channels = channels.chain(names(Topic::Pattern).map(Channel::Pattern));
        let exists =
            front.access.users.get(&account.name).is_some_and(|it| Rc::ptr_eq(it, account));
        !exists || channels.any(|channel| !account.user.borrow().allows_channel(channel))
    };
    let doomed: Vec<_> =
        front.clients.iter().filter(is_unauthorized).map(|client| client.id).collect();
    doomed.into_iter().for_each(|id| front.clients.dismiss(id));
}
