//! `COMMAND`, and the other views of the command table.

mod describe;
mod manual;
mod syntax;

use commands::{
    Arg, Args, Categories, Command, CommandTable, Error, Flags, KeyFlags, Result, Row, Spec,
    reply_help,
};
use resp_codec::glob;
use session::Client;

pub(crate) use self::manual::manual;
use crate::handler::{Borrows, Rows, Serve};
use crate::process::Process;

pub(crate) fn commands<H>() -> Rows<H> {
    let row = |name, arity, syntax, summary| {
        Spec::new(name, arity, syntax, summary)
            .flags(Flags::ANY_TIME | Flags::SENTINEL | Flags::NO_DATA)
            .acl(Categories::CONNECTION)
    };
    let names = "[name ...]";
    let request = "command [argument ...]";
    let filters = "[FILTERBY MODULE name | ACLCAT category | PATTERN pattern]";
    vec![
        row("command", -1, "", "Describes every command.").with_client(info),
        row("command|count", 2, "", "Counts the commands.").with_client(count),
        row("command|info", -2, names, "Gives commands' arity, flags and keys.").with_client(info),
        row("command|docs", -2, names, "Gives commands' summaries and arguments.")
            .with_client(docs),
        row("command|list", -2, filters, "Lists the names of commands.").with_client(list),
        row("command|getkeys", -3, request, "Finds the keys in a request.").with_client(get_keys),
        row("command|getkeysandflags", -3, request, "Finds the keys, and how each is used.")
            .with_client(get_keys_and_flags),
        row("command|help", 2, "", "Lists the subcommands.").with_client(help),
    ]
}

/// The row of a `HELP` subcommand.
pub(crate) fn help_row<H>(name: &'static str) -> Command<Borrows<H>> {
    help_spec(name).with_client(help)
}

/// For a row of [`help`] that has more flags or categories than most.
pub(crate) fn help_spec(name: &'static str) -> Spec {
    Spec::new(name, 2, "", "Lists the subcommands.").flags(Flags::ANY_TIME | Flags::NO_DATA)
}

/// Answers from the rows of the subcommand's siblings.
pub(crate) fn help(client: &mut Client, process: &Process, args: Args<'_>) -> Result {
    let parent = process.commands.find(&args[..1]).expect("the request found this subcommand");
    let specs = parent.family().map(|row| &row.spec);
    reply_help(client.reply(), specs);
    Ok(())
}

fn count(client: &mut Client, process: &Process, _: Args<'_>) -> Result {
    client.reply().count(process.commands.available().count());
    Ok(())
}

/// The rows that a request names, or all of them.
fn named(table: &'static CommandTable, args: Args<'_>) -> Vec<Option<&'static Row>> {
    match args.get(2..).unwrap_or_default() {
        [] => table.available().map(Some).collect(),
        names => names.iter().map(|name| table.find_by_full_name(name)).collect(),
    }
}

fn info(client: &mut Client, process: &Process, args: Args<'_>) -> Result {
    let rows = named(process.commands, args);
    let reply = client.reply();
    reply.array(rows.len());
    for row in rows {
        match row {
            Some(row) => describe::info(reply, row),
            None => reply.null(),
        }
    }
    Ok(())
}

fn docs(client: &mut Client, process: &Process, args: Args<'_>) -> Result {
    let rows: Vec<_> = named(process.commands, args).into_iter().flatten().collect();
    describe::docs(client.reply(), &rows);
    Ok(())
}

fn list(client: &mut Client, process: &Process, args: Args<'_>) -> Result {
    let mut specs: Vec<_> =
        process.commands.available().flat_map(Row::family).map(|row| &row.spec).collect();
    match args[2..] {
        [] => {}
        [word, filter, value] if word.is("FILTERBY") => {
            match filter.to_ascii_lowercase().as_slice() {
                b"module" => specs.clear(),
                b"aclcat" => {
                    let category = Categories::named(value).unwrap_or_default();
                    specs.retain(|spec| spec.categories.intersects(category));
                }
                b"pattern" => {
                    let pattern = value.pattern()?;
                    specs.retain(|spec| glob::matches_ignoring_case(pattern, spec.name.as_bytes()))
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        _ => return Err(Error::SYNTAX),
    }
    client.reply().bulks(specs.iter().map(|spec| spec.name));
    Ok(())
}

fn get_keys(client: &mut Client, process: &Process, args: Args<'_>) -> Result {
    let request = &args[2..];
    let keys = find_keys(process.commands, request)?;
    let reply = client.reply();
    reply.array(keys.len());
    keys.into_iter().for_each(|(index, _)| reply.bulk(request[index]));
    Ok(())
}

fn get_keys_and_flags(client: &mut Client, process: &Process, args: Args<'_>) -> Result {
    let request = &args[2..];
    let keys = find_keys(process.commands, request)?;
    let reply = client.reply();
    reply.array(keys.len());
    for (index, flags) in keys {
        reply.array(2);
        reply.bulk(request[index]);
        describe::status_set(reply, flags.names());
    }
    Ok(())
}

fn find_keys(table: &CommandTable, request: Args<'_>) -> Result<Vec<(usize, KeyFlags)>> {
    let spec = &table.find(request).ok_or(Error::new("ERR Invalid command specified"))?.spec;
    if spec.key_specs.iter().all(|keys| keys.flags.contains(KeyFlags::NOT_KEY)) {
        return Err(Error::new("ERR The command has no key arguments"));
    }
    if !spec.accepts_arg_count(request.len()) {
        return Err(Error::new("ERR Invalid number of arguments specified for command"));
    }
    let keys = spec.find_keys(request).unwrap_or_default();
    if keys.is_empty() && !spec.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::new("ERR Invalid arguments specified for command"));
    }
    Ok(keys)
}
