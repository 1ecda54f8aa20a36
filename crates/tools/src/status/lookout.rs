//! A node's own survey of its group, for `/status` and `/safe-to-stop`.

use observe::{Survey, Vantage};

use super::survey::{Server, Surveyor};
use super::{spare, view};

#[derive(Default)]
struct Lookout(Option<Surveyor>);

/// Fields of `INFO` that quote an error, which may name a key.
const QUOTING: [&str; 2] = ["repl_unapplied_write", "repl_load_failure"];

/// What a program lends to the node that it runs.
pub fn surveyor() -> Box<dyn observe::Surveyor> {
    Box::new(Lookout::default())
}

impl observe::Surveyor for Lookout {
    fn survey(&mut self, vantage: Vantage) -> Survey {
        let earlier = self.0.take();
        let surveyor = self.0.insert(Surveyor::from_within(vantage.clone(), earlier));
        let mut survey = surveyor.survey();
        survey.iter_mut().flatten().for_each(|group| withhold_keys(&mut group.primary));
        let json = view::json(&survey);
        Survey {
            safe_to_stop: spare::judge(&survey, &vantage),
            status: if survey.is_ok() { Ok(json) } else { Err(json) },
        }
    }
}

fn withhold_keys(server: &mut Server) {
    let fields = server.info.iter_mut().flat_map(|info| &mut info.0);
    for (_, cause) in fields.filter(|(name, _)| QUOTING.contains(&name.as_str())) {
        *cause = "its log has the cause".into();
    }
    server.replicas.iter_mut().for_each(withhold_keys);
}
