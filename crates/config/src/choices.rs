//! Settings that take one of a few words.

use crate::syntax::{Syntax, Words};

/// The syntax of every enum in this module.
pub(crate) struct OneOf;

pub(crate) trait Choice: Copy + PartialEq + 'static {
    /// Every accepted word. The first word of each value is the one that is reported.
    const WORDS: &[(&str, Self)];
}

impl<T: Choice> Syntax<T> for OneOf {
    fn parse(&self, words: &Words) -> Result<T, String> {
        choose(T::WORDS, words[0])
    }

    fn show(&self, value: &T) -> Vec<u8> {
        let words = T::WORDS.iter().filter(|(_, choice)| choice == value);
        words.take(1).flat_map(|(word, _)| word.bytes()).collect()
    }

    fn describe(&self) -> String {
        T::WORDS.iter().map(|(word, _)| format!("`{word}`")).collect::<Vec<_>>().join(", ")
    }
}

pub(crate) fn choose<T: Copy>(choices: &[(&str, T)], word: &[u8]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
    found.map(|&(_, choice)| choice).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("argument(s) must be one of the following: {}", names.join(", "))
    })
}

macro_rules! choices {
    ($(
        $(#[$doc:meta])*
        $name:ident { $($variant:ident = $word:literal $(| $alias:literal)?),+ $(,)? }
    )*) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $name {
            $($variant),+
        }

        impl $name {
            /// The word that files and replies use.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word),+
                }
            }
        }

        impl Choice for $name {
            const WORDS: &[(&str, Self)] =
                &[$(($word, Self::$variant), $(($alias, Self::$variant),)?)+];
        }
    )*};
}

choices! {
    AppendFsync { EverySec = "everysec", Always = "always", No = "no" }

    /// Which channels a new user starts with.
    ChannelDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }

    DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb" }

    Durability { Async = "async", Quorum = "quorum" }

    SyncGuard { Auto = "auto", Yes = "yes", No = "no" }

    /// Who may use a dangerous feature: nobody, everybody, or loopback and Unix socket clients.
    Enable { No = "no", Yes = "yes", Local = "local" }

    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }

    LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }

    MaxmemoryPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }

    OomScoreAdj { No = "no", Relative = "yes" | "relative", Absolute = "absolute" }

    /// What to do when a command from the primary or the AOF fails.
    PropagationErrorBehavior {
        Ignore = "ignore",
        Panic = "panic",
        PanicOnReplicas = "panic-on-replicas",
    }

    RdbVersion { Auto = "auto", V9 = "9", V10 = "10", V11 = "11", V12 = "12", V14 = "14", V80 = "80" }

    RdbVersionCheck { Strict = "strict", Relaxed = "relaxed" }

    LogFormat { Legacy = "legacy", Logfmt = "logfmt", Json = "json" }

    LogTimestampFormat { Legacy = "legacy", Iso8601 = "iso8601", Milliseconds = "milliseconds" }

    ClusterSaveBehavior { Sync = "sync", BestEffort = "best-effort" }

    /// The part of a client's certificate that names its user.
    TlsUserField { CommonName = "CN", Uri = "URI", Off = "off" }

    SanitizePayload { No = "no", Yes = "yes", Clients = "clients" }

    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }

    SyslogFacility {
        User = "user",
        Local0 = "local0",
        Local1 = "local1",
        Local2 = "local2",
        Local3 = "local3",
        Local4 = "local4",
        Local5 = "local5",
        Local6 = "local6",
        Local7 = "local7",
    }

    /// Whether TLS clients must present a certificate.
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
}
