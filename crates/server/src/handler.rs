//! How a part declares its commands, without knowing of any other part.

use commands::{Args, Command, Result, Spec};
use session::Client;

use crate::process::Process;

/// A part's commands. `H` is that part's own type of handler.
pub(crate) type Rows<H> = Vec<Command<Borrows<H>>>;

/// The code that runs a command, by what it borrows. The rules are those of [`commands::Handler`].
#[derive(Clone, Copy)]
pub(crate) enum Borrows<H> {
    Client(ClientHandler),
    Part(H),
}

type ClientHandler = fn(&mut Client, &Process, Args<'_>) -> Result;

/// Completes the row of a command that needs more than the data. Choose the least that it needs.
pub(crate) trait Serve {
    /// The handler gets its own client, and reads the process.
    fn with_client<H>(self, handler: ClientHandler) -> Command<Borrows<H>>;

    /// The handler gets the `Ctx` of the part that declares the row.
    fn with_part<H>(self, handler: H) -> Command<Borrows<H>>;
}

impl Serve for Spec {
    fn with_client<H>(self, handler: ClientHandler) -> Command<Borrows<H>> {
        self.with(Borrows::Client(handler))
    }

    fn with_part<H>(self, handler: H) -> Command<Borrows<H>> {
        self.with(Borrows::Part(handler))
    }
}
