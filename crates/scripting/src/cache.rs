//! The scripts of `EVAL` and `SCRIPT LOAD`, by their SHA-1.

use std::rc::Rc;

use platform::hash::HashMap;
use sha1::{Digest, Sha1};

use crate::flags::split_shebang;
use crate::run::Run;
use crate::sandbox::Purpose;
use crate::script::Interpreter;
use crate::vm::Value;
use crate::{Error, Limits, Product, Script, lossy, shebang_flags};

pub struct ScriptCache {
    product: Product,
    /// Made for the first script, so that a server without scripts pays nothing.
    interpreter: Option<Rc<Interpreter>>,
    scripts: HashMap<Sha, Cached>,
    evictable_count: usize,
    evicted_count: u64,
    use_count: u64,
}

/// A SHA-1, in lower-case hexadecimal digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Retention {
    /// For `EVAL`, whose client can send the source again.
    Evictable,
    /// For `SCRIPT LOAD`, whose client may count on it.
    Kept,
}

struct Cached {
    script: Script,
    source: Box<[u8]>,
    retention: Retention,
    last_use: u64,
}

impl Sha {
    pub fn of(source: &[u8]) -> Self {
        let digest = Sha1::digest(source);
        let nibble = |index: usize| digest[index / 2] >> (4 - index % 2 * 4) & 15;
        Self(std::array::from_fn(|index| b"0123456789abcdef"[usize::from(nibble(index))]))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        Some(Self(<[u8; 40]>::try_from(text).ok()?.map(|digit| digit.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl ScriptCache {
    pub fn new(product: Product) -> Self {
        let scripts = HashMap::default();
        Self {
            product,
            interpreter: None,
            scripts,
            evictable_count: 0,
            evicted_count: 0,
            use_count: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.scripts.len()
    }

    pub fn evicted_count(&self) -> u64 {
        self.evicted_count
    }

    pub fn used_bytes(&self) -> usize {
        self.interpreter.as_ref().map_or(0, |interpreter| interpreter.vm.used_bytes())
    }

    /// The index of the scripts, with their sources. Their code is in the interpreter.
    pub fn index_bytes(&self) -> usize {
        let sources = self.scripts.values().map(|cached| cached.source.len());
        self.scripts.capacity() * size_of::<(Sha, Cached)>() + sources.sum::<usize>()
    }

    pub fn source(&self, sha: Sha) -> Option<&[u8]> {
        Some(&self.scripts.get(&sha)?.source)
    }

    /// Every script's source, from the least recently used on.
    pub fn sources(&self) -> Vec<(&[u8], Retention)> {
        let mut all: Vec<_> = self.scripts.values().collect();
        all.sort_by_key(|cached| cached.last_use);
        all.into_iter().map(|cached| (&*cached.source, cached.retention)).collect()
    }

    pub fn clear(&mut self) {
        *self = Self { evicted_count: self.evicted_count, ..Self::new(self.product) };
    }

    pub fn get(&mut self, sha: Sha) -> Option<Script> {
        let cached = self.scripts.get_mut(&sha)?;
        self.use_count += 1;
        cached.last_use = self.use_count;
        Some(cached.script.clone())
    }

    /// Compiles a script, unless it is already here.
    pub fn add(
        &mut self,
        source: &[u8],
        retention: Retention,
        limits: Limits,
    ) -> Result<Script, Error> {
        let sha = Sha::of(source);
        match self.scripts.get_mut(&sha) {
            Some(cached) if retention == Retention::Kept && cached.retention != retention => {
                cached.retention = retention;
                self.evictable_count -= 1;
            }
            Some(_) => {}
            None => {
                let script = self.compile(source, sha, limits)?;
                if retention == Retention::Evictable {
                    self.make_room(limits.cached_scripts);
                    self.evictable_count += 1;
                }
                self.scripts
                    .insert(sha, Cached { script, source: source.into(), retention, last_use: 0 });
            }
        }
        Ok(self.get(sha).expect("it was just found or added"))
    }

    fn compile(&mut self, source: &[u8], sha: Sha, limits: Limits) -> Result<Script, Error> {
        let flags = shebang_flags(source)?;
        let code = split_shebang(source).map_or(source, |(_, code)| code);
        let interpreter =
            self.interpreter.get_or_insert_with(|| Interpreter::new(Purpose::Eval, self.product));
        interpreter.vm.enter(&Run::new(&interpreter.lasting, None, limits.memory_bytes), |lua| {
            if lua.check_memory().is_err() {
                return Err(Error::new("The cached scripts have reached script-memory-limit"));
            }
            match (lua.compile(code, b"@user_script"), lua.last()) {
                (Err(_), Value::String(cause)) => Err(Error::new(format!(
                    "Error compiling script (new function): {}",
                    lossy(cause)
                ))),
                _ => Ok(interpreter.keep(lua, lua.top(), sha.0.to_vec(), flags)),
            }
        })
    }

    /// Drops the least recently used eighth at once, so that finding them costs little per script.
    fn make_room(&mut self, limit: usize) {
        if self.evictable_count < limit.max(1) {
            return;
        }
        let is_evictable = |cached: &Cached| cached.retention == Retention::Evictable;
        let mut uses: Vec<_> =
            self.scripts.values().filter(|it| is_evictable(it)).map(|it| it.last_use).collect();
        let dropped = (uses.len() + 1 - limit.max(1) + limit / 8).min(uses.len());
        let newest_dropped = *uses.select_nth_unstable(dropped - 1).1;
        self.scripts.retain(|_, cached| !is_evictable(cached) || cached.last_use > newest_dropped);
        self.evictable_count -= dropped;
        self.evicted_count += dropped as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{LIMITS, PRODUCT};

    #[test]
    fn only_unused_scripts_of_eval_are_evicted() {
        let mut cache = ScriptCache::new(PRODUCT);
        cache.add(b"return 'loaded'", Retention::Kept, LIMITS).unwrap();
        for number in 0..1000 {
            for source in ["return 'hot'".into(), format!("return {number}")] {
                cache.add(source.as_bytes(), Retention::Evictable, LIMITS).unwrap();
            }
            assert!(cache.count() <= LIMITS.cached_scripts + 1);
        }
        assert_eq!(cache.count() as u64 + cache.evicted_count(), 1002);
        assert!(cache.get(Sha::of(b"return 'loaded'")).is_some());
        assert!(cache.get(Sha::of(b"return 0")).is_none());
    }
}
