//! Runs the commands of the tutorial and the runbooks, and compares what they print with the page.
//! `docs/contributing.md` says how such a page is written.

mod page;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, panic, thread};

use parking_lot::Mutex;
use regent_tests::{PATIENCE, Process, Program, wait_for};
use tempfile::TempDir;

use page::Step;

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const LAB: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/interop/manual");
const HOSTS: [&str; 5] = ["db1", "db2", "db3", "db4", "db5"];

/// A page without this line begins with a healthy group on `db1`, `db2` and `db3`.
const NO_GROUP: &str = "<!-- test: no group -->";
const GROUP: &str = "```console
db1,db2,db3$ join-group
db1$ regent-server --status db1:6379 | grep -c -e 'ready, quorum 2' -e 'of 3 voters' -e 'would succeed'
5
```";

/// Pages mostly wait, but each runs three to six servers. With more at once, two cores stay full, and
/// the tests beside this one suffer.
const PAGES_AT_ONCE: usize = 6;

/// Each repeat starts processes, and several pages share the machine.
const PAUSE_BETWEEN_LOOKS: Duration = Duration::from_millis(300);

/// `$PAGE` picks the pages whose path contains it.
#[test]
fn the_tutorial_and_the_runbooks_print_what_they_show() {
    let docs = Path::new(REPOSITORY).join("docs");
    let runbooks = fs::read_dir(docs.join("runbooks")).unwrap().map(|entry| entry.unwrap().path());
    let wanted = env::var("PAGE").unwrap_or_default();
    let pages: Vec<_> = runbooks
        .chain([docs.join("tutorial.md")])
        .filter(|path| !path.ends_with("README.md") && path.to_string_lossy().contains(&wanted))
        .collect();
    assert!(!pages.is_empty(), "no page's path contains {wanted:?}");

    let waiting = Mutex::new(pages);
    let failed = Mutex::new(Vec::new());
    let next = || waiting.lock().pop();
    thread::scope(|scope| {
        for _ in 0..PAGES_AT_ONCE {
            scope.spawn(|| {
                while let Some(page) = next() {
                    if panic::catch_unwind(|| run(&page)).is_err() {
                        failed.lock().push(page);
                    }
                }
            });
        }
    });
    let failed = failed.into_inner();
    assert!(failed.is_empty(), "these pages failed, as shown above: {failed:#?}");
}

fn run(path: &Path) {
    let started = Instant::now();
    let name = path.file_name().unwrap().to_string_lossy();
    let text = fs::read_to_string(path).unwrap();
    let steps = page::steps(&text);
    assert!(steps.iter().any(|step| !step.is_hidden), "{name} has no console block");

    let mut lab = Lab::start(&text);
    if !text.contains(NO_GROUP) {
        page::steps(GROUP).iter().for_each(|step| lab.check("the group of every runbook", step));
    }
    steps.iter().for_each(|step| lab.check(&name, step));
    println!("{name}: {} commands in {:.1?}", steps.len(), started.elapsed());
}

/// The hosts that the script `lab` builds. Every process in them ends with this.
struct Lab {
    _process: Process,
    pipes: [File; HOSTS.len()],
    commands_run: usize,
    dir: TempDir,
}

impl Lab {
    /// It has the group's three hosts, and any other that the page names.
    fn start(page: &str) -> Self {
        let dir = TempDir::with_prefix("regent-manual-").unwrap();
        let pipes = HOSTS.map(|host| {
            let path = dir.path().join(format!("{host}.in"));
            assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
            // Opened for writing alone, it would wait for a reader.
            File::options().read(true).write(true).open(path).unwrap()
        });
        for name in ["regent-server", "regent-sentinel"] {
            symlink(Program::Regent.server().canonicalize().unwrap(), dir.path().join(name))
                .unwrap();
        }
        let mut path = vec![dir.path().to_owned(), Path::new(LAB).join("bin")];
        path.extend(env::split_paths(&env::var_os("PATH").unwrap()));

        let mut command = Command::new("unshare");
        if !rustix::process::geteuid().is_root() {
            command.args(["--user", "--map-root-user"]);
        }
        command.args(["--net", "--pid", "--mount-proc", "--fork", "--kill-child"]);
        command.arg(Path::new(LAB).join("lab")).arg(REPOSITORY).current_dir(&dir);
        command.args(&HOSTS[..3]).args(HOSTS[3..].iter().filter(|host| page.contains(*host)));
        // With FAKETTY, redis-cli prints what it would on a terminal.
        command.env("PATH", env::join_paths(path).unwrap()).env("FAKETTY", "1");
        match page.contains(NO_GROUP) {
            true => command.env_remove("REDISCLI_AUTH"),
            false => command.env("REDISCLI_AUTH", "old-password"),
        };
        Self { _process: Process::spawn(&mut command).unwrap(), pipes, commands_run: 0, dir }
    }

    fn check(&mut self, page: &str, step: &Step) {
        let place = format!("{page}, line {}: {}$ {}", step.line, step.host, step.command);
        let deadline = Instant::now() + PATIENCE;
        loop {
            let (printed, succeeded) = self.execute(step, &place);
            if step.accepts(&printed, succeeded) {
                return;
            }
            assert!(
                step.only_looks() && Instant::now() < deadline,
                "{place}\n---- The page shows:\n{}\n---- It printed:\n{printed}\n{}",
                step.shown.join("\n"),
                self.ends_of_logs(),
            );
            thread::sleep(PAUSE_BETWEEN_LOOKS);
        }
    }

    fn execute(&mut self, step: &Step, place: &str) -> (String, bool) {
        self.commands_run += 1;
        let script: PathBuf = self.dir.path().join(self.commands_run.to_string());
        fs::write(&script, step.script()).unwrap();
        let host = HOSTS.iter().position(|host| *host == step.host).expect(place);
        writeln!(self.pipes[host], "{}", script.display()).unwrap();
        let status = wait_for(&format!("this ends: {place}"), || {
            fs::read_to_string(script.with_extension("status")).ok()
        });
        let printed = fs::read(script.with_extension("out")).unwrap();
        (String::from_utf8_lossy(&printed).into_owned(), status.trim() == "0")
    }

    fn ends_of_logs(&self) -> String {
        let mut tail = Command::new("sh");
        tail.args(["-c", "tail -v -n 25 db?/run/*.log db?/home/*/*/*.log"]).current_dir(&self.dir);
        String::from_utf8_lossy(&tail.output().unwrap().stdout).into_owned()
    }
}
