//! The subcommands of `CLIENT` that control client-side caching.

use commands::{Arg, Args, Cursor, Error, Result};

use super::{Mode, Tracker};
use crate::tracking::Tracking;
use crate::{Client, ClientId, Clients};

#[derive(Default)]
struct Options<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    skips_own: bool,
}

pub(crate) fn switch(
    tracking: &mut Tracking,
    clients: &mut Clients,
    id: ClientId,
    args: Args<'_>,
) -> Result {
    let options = Options::parse(clients, &args[3..])?;
    match args[2] {
        word if word.is("OFF") => tracking.forget(id),
        word if word.is("ON") => enable(tracking, id, options)?,
        _ => return Err(Error::SYNTAX),
    }
    clients[id].ok()
}

fn enable(tracking: &mut Tracking, id: ClientId, mut options: Options<'_>) -> Result {
    let mode = options.check(tracking.trackers.get(&id))?;
    let tracker = tracking.trackers.entry(id).or_default();
    tracker.mode = mode;
    tracker.skips_own = options.skips_own;
    tracker.redirect = options.redirect;
    tracker.is_redirect_broken = false;
    if mode == Mode::Broadcast && options.prefixes.is_empty() {
        options.prefixes.push(b"");
    }
    options.prefixes.iter().for_each(|prefix| tracking.add_prefix(id, prefix));
    Ok(())
}

pub(crate) fn choose_caching(
    tracking: &mut Tracking,
    clients: &mut Clients,
    id: ClientId,
    args: Args<'_>,
) -> Result {
    let tracker = tracking.trackers.get_mut(&id).ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let (word, mode, name) = match args[2] {
        word if word.is("YES") => ("YES", Mode::OptIn, "OPTIN"),
        word if word.is("NO") => ("NO", Mode::OptOut, "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if tracker.mode != mode {
        return Err(format!(
            "ERR CLIENT CACHING {word} is only valid when tracking is enabled in {name} mode."
        )
        .into());
    }
    tracker.has_exception = true;
    clients[id].ok()
}

pub(crate) fn tell_redirect(tracking: &Tracking, client: &mut Client) -> Result {
    let id = client.id;
    client.reply().integer(tracking.redirect_of(id));
    Ok(())
}

pub(crate) fn describe(tracking: &Tracking, client: &mut Client) -> Result {
    let id = client.id;
    let tracker = tracking.trackers.get(&id);
    let flags = tracker.map_or(vec!["off"], |tracker| {
        let flags = [
            ("on", true),
            ("bcast", tracker.mode == Mode::Broadcast),
            ("optin", tracker.mode == Mode::OptIn),
            ("caching-yes", tracker.mode == Mode::OptIn && tracker.has_exception),
            ("optout", tracker.mode == Mode::OptOut),
            ("caching-no", tracker.mode == Mode::OptOut && tracker.has_exception),
            ("noloop", tracker.skips_own),
            ("broken_redirect", tracker.is_redirect_broken),
        ];
        flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect()
    });
    let reply = client.reply();
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("redirect");
    reply.integer(tracking.redirect_of(id));
    reply.bulk("prefixes");
    reply.bulks(tracker.into_iter().flat_map(|tracker| &tracker.prefixes).collect::<Vec<_>>());
    Ok(())
}

impl<'a> Options<'a> {
    fn parse(clients: &Clients, args: Args<'a>) -> Result<Self> {
        let mut options = Self::default();
        let mut args = Cursor::new(args);
        while let Some(option) = args.next() {
            match option.to_ascii_lowercase().as_slice() {
                b"redirect" if options.redirect.is_some() && !args.is_empty() => {
                    return Err(Error::new(
                        "ERR A client can only redirect to a single other client",
                    ));
                }
                b"redirect" => {
                    let target = clients.find(args.value()?.integer()?.cast_unsigned());
                    let missing =
                        Error::new("ERR The client ID you want redirect to does not exist");
                    options.redirect = Some(target.ok_or(missing)?);
                }
                b"prefix" => options.prefixes.push(args.value()?),
                b"bcast" => options.broadcast = true,
                b"optin" => options.opt_in = true,
                b"optout" => options.opt_out = true,
                b"noloop" => options.skips_own = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn check(&self, current: Option<&Tracker>) -> Result<Mode> {
        let switch = |what| {
            let advice = "before disabling tracking for this client, and then re-enabling it with a different mode";
            Err(format!("ERR You can't switch {what} {advice}.").into())
        };
        let old_mode = current.map(|tracker| tracker.mode);
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err(Error::new("ERR PREFIX option requires BCAST mode to be enabled"));
        }
        if old_mode.is_some_and(|mode| (mode == Mode::Broadcast) != self.broadcast) {
            return switch("BCAST mode on/off");
        }
        if self.broadcast && (self.opt_in || self.opt_out) {
            return Err(Error::new("ERR OPTIN and OPTOUT are not compatible with BCAST"));
        }
        if self.broadcast {
            self.check_overlaps(current)?;
            return Ok(Mode::Broadcast);
        }
        if self.opt_in && self.opt_out {
            return Err(Error::new("ERR You can't specify both OPTIN mode and OPTOUT mode"));
        }
        match old_mode {
            Some(Mode::OptOut) if self.opt_in => switch("OPTIN/OPTOUT mode"),
            Some(Mode::OptIn) if self.opt_out => switch("OPTIN/OPTOUT mode"),
            _ if self.opt_in => Ok(Mode::OptIn),
            _ if self.opt_out => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    /// In sorted order, a prefix comes right before one that it covers.
    fn check_overlaps(&self, current: Option<&Tracker>) -> Result {
        let existing = current
            .into_iter()
            .flat_map(|tracker| &tracker.prefixes)
            .map(|prefix| (prefix.as_slice(), None));
        let given =
            self.prefixes.iter().enumerate().map(|(position, &prefix)| (prefix, Some(position)));
        let mut all: Vec<_> = existing.chain(given).collect();
        all.sort_unstable();
        let overlaps = |pair: &&[(&[u8], Option<usize>)]| {
            pair[1].0.starts_with(pair[0].0) && pair[0].1.or(pair[1].1).is_some()
        };
        let Some(pair) = all.windows(2).find(overlaps) else { return Ok(()) };
        let mut pair = [pair[0], pair[1]];
        pair.sort_by_key(|(_, position)| position.unwrap_or(usize::MAX));
        let [(one, _), (other, position)] = pair;
        let kind: &[u8] = if position.is_some() { b"another provided" } else { b"an existing" };
        let rule = b"'. Prefixes for a single client must not overlap.";
        Err(Error::concat(&[
            b"ERR Prefix '",
            one,
            b"' overlaps with ",
            kind,
            b" prefix '",
            other,
            rule,
        ]))
    }
}
