//! The libraries of `FUNCTION LOAD`.

use std::collections::BTreeMap;
use std::rc::Rc;

use platform::hash::HashMap;
use resp_codec::split_words;

use crate::flags::split_shebang;
use crate::register::{Registration, is_valid_name};
use crate::run::Run;
use crate::sandbox::Purpose;
use crate::script::{Interpreter, failure_text};
use crate::vm::{Known, Slot, Stack, Value};
use crate::{Error, Host, Limits, Product, Script, lossy};

/// A clone is cheap, which is how a caller makes several changes all or nothing.
#[derive(Clone)]
pub struct Libraries {
    product: Product,
    interpreter: Option<Rc<Interpreter>>,
    libraries: BTreeMap<Vec<u8>, Rc<Library>>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Script>,
}

pub struct Library {
    pub name: Vec<u8>,
    pub source: Vec<u8>,
    pub functions: Vec<Function>,
}

pub struct Function {
    pub script: Script,
    pub description: Option<Vec<u8>>,
}

/// What to do when a library of the same name is loaded already.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnConflict {
    Refuse,
    Replace,
}

impl Libraries {
    pub fn new(product: Product) -> Self {
        Self {
            product,
            interpreter: None,
            libraries: BTreeMap::new(),
            functions: HashMap::default(),
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values().map(Rc::as_ref)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn used_bytes(&self) -> usize {
        self.interpreter.as_ref().map_or(0, |interpreter| interpreter.vm.used_bytes())
    }

    pub fn function(&self, name: &[u8]) -> Option<Script> {
        self.functions.get(&name.to_ascii_lowercase()).cloned()
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.product);
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = self.libraries.remove(name) else { return false };
        library.functions.iter().for_each(|function| _ = self.functions.remove(&function.key()));
        true
    }

    /// Runs a library's code, which gets no commands from `host`. A failure changes nothing.
    pub fn load(
        &mut self,
        source: &[u8],
        on_conflict: OnConflict,
        host: &mut dyn Host,
        limits: Limits,
    ) -> Result<&Library, Error> {
        let (name, code) = split_metadata(source)?;
        let replaced = self.libraries.get(&name).cloned();
        if replaced.is_some() && on_conflict == OnConflict::Refuse {
            return Err(Error::new(format!("Library '{}' already exists", lossy(&name))));
        }
        let interpreter = self
            .interpreter
            .get_or_insert_with(|| Interpreter::new(Purpose::Functions, self.product));
        let run = Run::new(&interpreter.lasting, Some(host), limits.memory_bytes);
        let functions = interpreter.vm.enter(&run, |lua| register(interpreter, lua, &run, code))?;

        let freed: Vec<_> =
            replaced.iter().flat_map(|it| &it.functions).map(Function::key).collect();
        let is_taken = |key: Vec<u8>| self.functions.contains_key(&key) && !freed.contains(&key);
        if let Some(function) = functions.iter().find(|function| is_taken(function.key())) {
            return Err(Error::new(format!(
                "Function {} already exists",
                lossy(function.script.name())
            )));
        }
        self.remove(&name);
        self.functions.extend(functions.iter().map(|it| (it.key(), it.script.clone())));
        let library = Library { name: name.clone(), source: source.to_vec(), functions };
        Ok(self.libraries.entry(name).or_insert(Rc::new(library)))
    }
}

impl Function {
    fn key(&self) -> Vec<u8> {
        self.script.name().to_ascii_lowercase()
    }
}

/// A library's name and its code.
fn split_metadata(source: &[u8]) -> Result<(Vec<u8>, &[u8]), Error> {
    if !source.starts_with(b"#!") {
        return Err(Error::new("Missing library metadata"));
    }
    let invalid = || Error::new("Invalid library metadata");
    let (line, code) = split_shebang(source).ok_or_else(invalid)?;
    let words = split_words(line).map_err(|_| invalid())?;
    let (engine, options) = words.split_first().ok_or_else(invalid)?;
    let mut name = None;
    for option in options {
        match option.split_at_checked(5) {
            Some((key, value)) if key.eq_ignore_ascii_case(b"name=") => {
                if name.replace(value).is_some() {
                    let cause = "Invalid metadata value, name argument was given multiple times";
                    return Err(Error::new(cause));
                }
            }
            _ => {
                return Err(Error::new(format!("Invalid metadata value given: {}", lossy(option))));
            }
        }
    }
    let name = name.ok_or_else(|| Error::new("Library name was not given"))?;
    if !is_valid_name(name) {
        return Err(Error::new(crate::register::BAD_NAME));
    }
    if !engine.eq_ignore_ascii_case(b"#!lua") {
        return Err(Error::new(format!("Engine '{}' not found", lossy(&engine[2..]))));
    }
    Ok((name.to_vec(), code))
}

fn register(
    interpreter: &Rc<Interpreter>,
    lua: &mut Stack<'_>,
    run: &Run<'_>,
    code: &[u8],
) -> Result<Vec<Function>, Error> {
    const SCOPE: Slot = 1;
    const CALLBACKS: Slot = 2;
    const CHUNK: Slot = 3;
    lua.push_table(0, 0);
    lua.push_known(Known::LoadingScope);
    lua.set_metatable(SCOPE);
    lua.push_table(0, 0);
    lua.push_copy(CALLBACKS);
    lua.set_known(Known::Callbacks);
    if let (Err(_), Value::String(cause)) = (lua.compile(code, b"@user_function"), lua.last()) {
        return Err(Error::new(format!("Error compiling function: {}", lossy(cause))));
    }
    lua.push_copy(SCOPE);
    lua.set_environment(CHUNK);
    run.registered.replace(Some(Vec::new()));
    if lua.call(CHUNK, None).is_err() {
        let cause = failure_text(lua, run);
        return Err(Error::new(format!("Error registering functions: {}", lossy(&cause))));
    }
    lua.truncate(CALLBACKS);

    // The functions share the scope that they were made in, which from now on shows all globals.
    lua.push_globals();
    assert!(lua.push_metatable(lua.top()), "the globals are a view");
    lua.set_metatable(SCOPE);
    let keep = |(Registration { name, description, flags }, index)| {
        lua.push_element(CALLBACKS, index);
        let script = interpreter.keep(lua, lua.top(), name, Some(flags));
        lua.pop();
        Function { script, description }
    };
    let functions: Vec<_> =
        run.registered.take().into_iter().flatten().zip(1..).map(keep).collect();
    if functions.is_empty() { Err(Error::new("No functions registered")) } else { Ok(functions) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{LIMITS, PRODUCT, Rig};

    #[test]
    fn a_failed_load_changes_nothing() {
        let mut rig = Rig::new();
        let mut libraries = Libraries::new(PRODUCT);
        let mut load = |name: &str, code: &str| {
            let source = format!("#!lua name={name}\n{code}");
            let loaded =
                libraries.load(source.as_bytes(), OnConflict::Replace, &mut rig.host, LIMITS);
            loaded.err().map(|error| error.to_string()).unwrap_or_default()
        };
        assert_eq!(
            load("a", "redis.register_function('f', function() return math.abs(-1) end)"),
            ""
        );
        assert_eq!(
            load("b", "redis.register_function('F', function() end)"),
            "ERR Function F already exists"
        );
        assert_eq!(load("a", "local x"), "ERR No functions registered");
        assert!(
            load("a", "redis.call('echo', 'x')").ends_with("nonexistent global variable 'call'")
        );
        assert!(load("a", "x = 1").ends_with("readonly table"));
        assert!(load("a", "while true do end").ends_with("interrupted"));
        assert_eq!(Rig::new().run(&libraries.function(b"f").unwrap()), "1");
        assert_eq!(libraries.iter().len(), 1);
    }
}
