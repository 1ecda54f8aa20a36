//! `AUTH` and `ACL`.

use std::path::PathBuf;
use std::rc::Rc;

use acl::{Channel, RuleError, Selector};
use commands::{Arg, Args, Categories, Error, Flags, Result, Spec, in_group};
use resp_codec::ReplyBuf;

use super::users::check_name;
use super::{DEFAULT_USER, authenticate, find_denial};
use crate::client::{Client, ClientId};
use crate::introspection::help_row;
use crate::offload;
use crate::pubsub::Topic;
use crate::server::Server;
use crate::table::{Serve, ServerCommand};

pub(crate) fn commands() -> Vec<ServerCommand> {
    let public = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary)
            .flags(Flags::NOSCRIPT | Flags::ANY_TIME | Flags::SENTINEL)
    };
    let admin =
        |name, arity, syntax, summary| public(name, arity, syntax, summary).flags(Flags::ADMIN);
    let auth = public("auth", -2, "[user] password", "Logs in.")
        .flags(Flags::FAST | Flags::NO_AUTH | Flags::ALLOW_BUSY)
        .acl(Categories::CONNECTION)
        .serve(auth);
    let acl = vec![
        Spec::new("acl", -2, "", "Manages users.").flags(Flags::SENTINEL).container(),
        public("acl|whoami", 2, "", "Names this connection's user.").serve(who_am_i),
        public("acl|cat", -2, "[category]", "Lists the categories, or the commands in one.")
            .serve(categories),
        public("acl|genpass", -2, "[bits]", "Makes a random password.").serve(generate_password),
        admin("acl|setuser", -3, "user [rule ...]", "Creates or changes a user.").serve(set_user),
        admin("acl|getuser", 3, "user", "Describes a user.").serve(get_user),
        admin("acl|deluser", -3, "user [user ...]", "Removes users, and closes their connections.")
            .serve(delete_users),
        admin("acl|users", 2, "", "Lists the users' names.").serve(list_names),
        admin("acl|list", 2, "", "Lists the users with their rules.").serve(list),
        admin("acl|load", 2, "", "Replaces the users with those in the ACL file.").serve(load),
        admin("acl|save", 2, "", "Writes the users to the ACL file.").serve(save),
        admin("acl|log", -2, "[count | RESET]", "Lists recent denials.").serve(log),
        admin(
            "acl|dryrun",
            -4,
            "user command [argument ...]",
            "Says whether a user may run a request.",
        )
        .serve(dry_run),
        help_row("acl|help"),
    ];
    in_group("connection", vec![auth]).into_iter().chain(in_group("server", acl)).collect()
}

fn auth(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    match args[1..] {
        [_] if !server.access.users.default_account().user.borrow().needs_password() => {
            Err(Error::new(
                "ERR AUTH <password> called without any password configured for the default user. Are \
             you sure your configuration is correct?",
            ))
        }
        [password] => authenticate(server, id, DEFAULT_USER, password),
        [user, password] => authenticate(server, id, user, password),
        _ => Err(Error::SYNTAX),
    }?;
    server.ok(id)
}

fn who_am_i(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let client = &mut server.clients[id];
    client.output.reply().bulk(server.access.user_name(&client.session));
    Ok(())
}

fn categories(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let names: Vec<String> = match args[2..] {
        [] => Categories::all().names().collect(),
        [name] => {
            let unknown = || Error::concat(&[b"ERR Unknown category '", name, b"'"]);
            let category = Categories::named(name).ok_or_else(unknown)?;
            let rows = server.commands.iter().filter(|row| row.spec.categories.contains(category));
            rows.map(|row| row.spec.name.into()).collect()
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    server.clients[id].reply().bulks(names);
    Ok(())
}

fn generate_password(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let range = "ERR ACL GENPASS argument must be the number of bits for the output password, a \
                 positive number up to 4096";
    let bits = args.get(2).map_or(Ok(256), |bits| bits.integer_or(1..=4096, range))?;
    let digits = std::iter::repeat_with(crate::server::random_id).flat_map(String::into_bytes);
    server.clients[id].reply().bulk(digits.take((bits as usize).div_ceil(4)).collect::<Vec<_>>());
    Ok(())
}

fn set_user(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let (access, name) = (&mut server.access, args[2]);
    check_name(name).map_err(|cause| format!("ERR {cause}"))?;
    let mut old =
        access.users.get(name).map_or_else(|| access.new_user(), |it| it.user.borrow().clone());
    old.set_channel_default(access.new_users_get_all_channels);
    let user = old.with(&args[3..], &access.catalog).map_err(|bad| match bad.error {
        RuleError::UnmatchedParenthesis => format!("ERR {} starting at '{}'.", bad.error, bad.rule),
        _ => format!("ERR Error in ACL SETUSER modifier '{}': {}", bad.rule, bad.error),
    })?;
    access.put(name, user);
    dismiss_unauthorized(server);
    server.ok(id)
}

fn get_user(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let reply = server.clients[id].reply();
    let Some(account) = server.access.users.get(args[2]) else {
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

fn delete_users(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    if args[2..].contains(&DEFAULT_USER) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    let count = args[2..].iter().filter(|name| server.access.users.remove(name)).count();
    dismiss_unauthorized(server);
    server.clients[id].reply().count(count);
    Ok(())
}

fn list_names(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    server.clients[id].reply().bulks(server.access.users.iter().map(|account| &account.name));
    Ok(())
}

fn list(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let lines = server.access.users.iter().map(|account| account.declaration().join(&b' '));
    server.clients[id].reply().bulks(lines);
    Ok(())
}

fn load(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let declared = server.access.parse_file(&file_path(server)?);
    let declared = declared.map_err(|cause| format!("ERR {cause}. No user has been changed."))?;
    server.access.replace_users(declared);
    dismiss_unauthorized(server);
    server.ok(id)
}

fn save(server: &mut Server, id: ClientId, _: Args<'_>) -> Result {
    let path = file_path(server)?;
    let lines = server.access.users.iter().map(|account| account.file_line());
    let text: Vec<_> = lines.flat_map(|line| line.into_iter().chain([b'\n'])).collect();
    offload::reply_after(server, id, move || {
        let failure =
            |error| format!("ERR There was an error trying to save the ACLs: {error}").into();
        config::write_atomically(&path, &text).map_err(failure)
    });
    Ok(())
}

fn file_path(server: &Server) -> Result<PathBuf> {
    server.config.aclfile.clone().ok_or(Error::new(
        "ERR This instance is not configured to use an ACL file. Set 'aclfile', or keep the users \
         in the config file with CONFIG REWRITE.",
    ))
}

fn log(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let count = match args[2..] {
        [] => 10,
        [word] if word.is("RESET") => {
            server.access.denials.clear();
            return server.ok(id);
        }
        [count] => count.integer()?.max(0) as usize,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    server.access.denials.describe(count, server.clock.unix_ms(), server.clients[id].reply());
    Ok(())
}

fn dry_run(server: &mut Server, id: ClientId, args: Args<'_>) -> Result {
    let (name, request) = (args[2], &args[3..]);
    let missing = |what: &[u8], name| Error::concat(&[b"ERR ", what, b" '", name, b"' not found"]);
    let account = server.access.users.get(name).ok_or_else(|| missing(b"User", name))?;
    let row = server.commands.find(request).ok_or_else(|| missing(b"Command", request[0]))?;
    if !row.spec.accepts_arg_count(request.len()) {
        return Err(Error::wrong_arity(row.spec.name));
    }
    let reply = server.clients[id].reply();
    match find_denial(&account.user.borrow(), row, request) {
        Some((reason, object)) => reply.bulk(reason.explain(name, object)),
        None => reply.ok(),
    }
    Ok(())
}

/// Closes the connections whose user has gone, or may no longer hear what they subscribe to.
fn dismiss_unauthorized(server: &mut Server) {
    let is_unauthorized = |client: &&Client| {
        let Some(account) = &client.session.account else { return false };
        let names = |topic| server.pubsub.names_of(client.id, topic);
        let channels = names(Topic::Channel).chain(names(Topic::ShardChannel)).map(Channel::Name);
        let mut channels = channels.chain(names(Topic::Pattern).map(Channel::Pattern));
        let exists =
            server.access.users.get(&account.name).is_some_and(|it| Rc::ptr_eq(it, account));
        !exists || channels.any(|channel| !account.user.borrow().allows_channel(channel))
    };
    let doomed: Vec<_> =
        server.clients.iter().filter(is_unauthorized).map(|client| client.id).collect();
    doomed.into_iter().for_each(|id| server.clients.dismiss(id));
}
