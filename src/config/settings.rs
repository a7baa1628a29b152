//! Every setting that has an effect, one row each:
//! `field: Type = default, Syntax[, alias "old-name"][, flags A | B];`
//!
//! A setting's name is its field's, with dashes. Its comment is its line in the manual.

use super::choices::*;
use super::compound::*;
use super::error::Directive;
use super::syntax::*;
use super::table::{Flags, Setting};
use std::collections::BTreeMap;
use std::path::PathBuf;

/// A set of shards fits one `u128`.
pub const MAX_THREADS: usize = 128;

macro_rules! settings {
    ($($section:literal {$(
        #[doc = $description:literal]
        $field:ident: $type:ty = $default:expr, $syntax:expr
        $(, alias $alias:literal)? $(, flags $($flag:ident)|+)?;
    )+})+) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $($(#[doc = $description] pub $field: $type,)+)+
            /// The absolute path of the config file, if the server was given one.
            pub file: Option<PathBuf>,
            pub sentinel_mode: bool,
            /// `threads` was 0, and is now what this host allows.
            pub threads_are_automatic: bool,
            /// The `sentinel` lines, in order.
            pub sentinel_directives: Vec<Directive>,
            /// The `user` lines, each a name and then rules.
            pub users: Vec<Directive>,
            /// The `rename-command` lines, each an old name and a new one, which may be empty.
            pub renamed_commands: Vec<Directive>,
            /// The settings without effect that were named, and their values.
            pub no_effect: BTreeMap<&'static str, Vec<u8>>,
        }

        impl Default for Config {
            fn default() -> Self {
                Self {
                    $($($field: $default,)+)+
                    file: None,
                    sentinel_mode: false,
                    threads_are_automatic: false,
                    sentinel_directives: Vec::new(),
                    users: Vec::new(),
                    renamed_commands: Vec::new(),
                    no_effect: BTreeMap::new(),
                }
            }
        }

        pub fn rows() -> Vec<Setting> {
            vec![$($(Setting {
                name: stringify!($field).replace('_', "-"),
                alias: None$(.or(Some($alias)))?,
                flags: Flags::empty()$($(.union(Flags::$flag))+)?,
                section: $section,
                description: $description.trim(),
                takes_several_words: Syntax::<$type>::takes_several_words(&$syntax),
                read: |config, words| $syntax.read(words, &mut config.$field),
                show: |config| $syntax.show(&config.$field),
                file_values: |config| $syntax.file_values(&config.$field),
            },)+)+]
        }
    };
}

settings! {
    "Cores and the kernel" {
        /// Shards, each with a thread of its own. 0 means the cores that affinity and cgroups allow, or as many as the limit on locked memory has room for.
        threads: usize = 0, Integer(0, MAX_THREADS as i128), flags IMMUTABLE | OURS;
        /// Keep each thread on one core.
        pin_threads: bool = false, YesNo, flags IMMUTABLE | OURS;
        /// Move busy connections off a core that has no time to spare, and together while threads queue for CPUs.
        move_connections: bool = true, YesNo;
        /// Use newer io_uring features where the kernel has them. `no` keeps to those of Linux 5.8.
        modern_io_uring: bool = true, YesNo, flags IMMUTABLE | OURS;
        /// Write data files past the page cache where the file system allows it.
        direct_io: bool = true, YesNo, flags IMMUTABLE | OURS;
        /// Reports the most CPU time that one tick took as `longest_tick_cpu_usec` in INFO, at the cost of a system call for each tick.
        measure_ticks: bool = false, YesNo;
        /// Microseconds that a core polls before it sleeps, on average, while requests keep arriving that close together; four times as long while replies wait for a disk that is that fast. 0 never polls, and 1000 is the most.
        poll_usec: u64 = 50, Integer(0, 1000);
        /// Keep transparent huge pages out of the process. Each one stalls a core while it is filled.
        disable_thp: bool = true, YesNo, flags IMMUTABLE;
    }
    "Network" {
        /// The TCP port. 0 means no plain TCP.
        port: u16 = 6379, Integer(0, 65535);
        /// Addresses to listen on. `*` is all of IPv4, `::*` all of IPv6, and a leading `-` makes one optional.
        bind: Vec<BindAddress> = BindAddress::everywhere(), Compound;
        /// The local address of connections that the server opens.
        bind_source_addr: Option<String> = None, Text::Address;
        /// Accept only local clients while the default user has no password.
        protected_mode: bool = true, YesNo;
        /// Connections that the kernel may queue before they are accepted.
        tcp_backlog: i32 = 511, Integer(0, INT), flags IMMUTABLE;
        /// Seconds of silence before TCP probes a peer. 0 means never.
        tcp_keepalive: u64 = 300, Integer(0, INT);
        /// The path of a Unix socket to listen on.
        unixsocket: Option<PathBuf> = None, Text::Any, flags IMMUTABLE;
        /// The Unix socket's mode, in octal. 0 leaves it to the umask.
        unixsocketperm: u32 = 0, FileMode, flags IMMUTABLE;
        /// The firewall mark of listening sockets. 0 means none.
        socket_mark_id: u32 = 0, Integer(0, UINT), flags IMMUTABLE;
    }
    "Clients" {
        /// The most connections at one time.
        maxclients: usize = 10_000, Integer(1, UINT);
        /// Seconds after which an idle client is closed. 0 means never.
        timeout: u64 = 0, Integer(0, INT);
        /// The longest string in a request.
        proto_max_bulk_len: u64 = 512 << 20, Size(1 << 20, LONG);
        /// The most unprocessed input from one client.
        client_query_buffer_limit: u64 = 1 << 30, Size(1 << 20, LONG);
        /// Unsent output that closes a client: class, hard limit, soft limit, and seconds over the soft limit.
        client_output_buffer_limit: OutputLimits = OutputLimits::default(), Compound;
        /// Memory for all clients' buffers, in bytes or as a percentage of `maxmemory`. 0 means no limit.
        maxmemory_clients: ClientMemoryLimit = ClientMemoryLimit::Bytes(0), Compound;
        /// The most keys remembered for client-side caching. 0 means no limit.
        tracking_table_max_keys: usize = 1_000_000, Integer(0, LONG);
        /// The keyspace events to publish, as letters from `Ag$lshzxeKEtmdn`.
        notify_keyspace_events: EventClasses = EventClasses::empty(), Compound;
        /// Milliseconds that a script runs before other clients are answered with BUSY.
        busy_reply_threshold: u64 = 5000, Integer(0, LONG), alias "lua-time-limit";
    }
    "The process" {
        /// The working directory, where data files are kept.
        dir: PathBuf = std::env::current_dir().unwrap_or_else(|_| ".".into()), Directory, flags PROTECTED | NOT_WHILE_LOADING;
        /// How many numbered databases there are.
        databases: usize = 16, Integer(1, INT), flags IMMUTABLE;
        /// Go into the background.
        daemonize: bool = false, YesNo, flags IMMUTABLE;
        /// The service manager to tell when the server is ready.
        supervised: Supervisor = Supervisor::No, OneOf, flags IMMUTABLE;
        /// A file to write the process id to.
        pidfile: Option<PathBuf> = None, Text::Any, flags IMMUTABLE;
        /// Rounds of background work a second, kept between 1 and 500.
        hz: u32 = 10, Clamped(Integer(0, INT), 1, 500);
        /// Seconds that a shutdown waits for replicas to catch up.
        shutdown_timeout: u64 = 10, Integer(0, INT);
        /// The SHUTDOWN options that SIGINT stands for.
        shutdown_on_sigint: ShutdownFlags = ShutdownFlags::empty(), Compound;
        /// The SHUTDOWN options that SIGTERM stands for.
        shutdown_on_sigterm: ShutdownFlags = ShutdownFlags::empty(), Compound;
        /// Whether to set the kernel's out-of-memory score, relative to the one at start-up or absolutely.
        oom_score_adj: OomScoreAdjust = OomScoreAdjust::No, OneOf;
        /// That score as a master and as a replica. The third number is for forked children, and unused.
        oom_score_adj_values: [i32; 3] = [0, 200, 800], Compound;
    }
    "Logging and monitoring" {
        /// How much to log: `debug`, `verbose`, `notice`, `warning` or `nothing`.
        loglevel: LogLevel = LogLevel::Notice, OneOf;
        /// The file to log to, in place of standard output.
        logfile: Option<PathBuf> = None, Text::Any, flags IMMUTABLE;
        /// Log to syslog as well.
        syslog_enabled: bool = false, YesNo, flags IMMUTABLE;
        /// The program's name in syslog.
        syslog_ident: String = "redis".into(), Text::Any, flags IMMUTABLE;
        /// The syslog facility: `user`, or `local0` to `local7`.
        syslog_facility: SyslogFacility = SyslogFacility::Local0, OneOf, flags IMMUTABLE;
        /// Microseconds from which a command enters the slow log. -1 turns the log off.
        slowlog_log_slower_than: i64 = 10_000, Integer(-1, LONG);
        /// Entries that the slow log keeps.
        slowlog_max_len: usize = 128, Integer(0, LONG);
        /// Milliseconds from which LATENCY records an event. 0 turns that off.
        latency_monitor_threshold: u64 = 0, Integer(0, LONG);
        /// Keep a histogram of each command's latency.
        latency_tracking: bool = true, YesNo;
        /// The percentiles in INFO latencystats.
        latency_tracking_info_percentiles: Vec<f64> = vec![50.0, 99.0, 99.9], Compound;
        /// The port of the Prometheus endpoint. 0 means none.
        metrics_port: u16 = 0, Integer(0, 65535), flags IMMUTABLE | OURS;
    }
    "Security" {
        /// The default user's password.
        requirepass: Option<Vec<u8>> = None, Text::Any, flags SENSITIVE;
        /// A file of users, in place of `user` lines.
        aclfile: Option<PathBuf> = None, Text::Any, flags IMMUTABLE;
        /// Entries that ACL LOG keeps.
        acllog_max_len: usize = 128, Integer(0, LONG);
        /// The channels that a new user may use: `allchannels` or `resetchannels`.
        acl_pubsub_default: ChannelDefault = ChannelDefault::ResetChannels, OneOf;
        /// Who may change protected settings: `no`, `yes` or `local`.
        enable_protected_configs: Permission = Permission::No, OneOf, flags IMMUTABLE;
        /// Who may run DEBUG: `no`, `yes` or `local`.
        enable_debug_command: Permission = Permission::No, OneOf, flags IMMUTABLE;
    }
    "TLS" {
        /// The TLS port. 0 means none.
        tls_port: u16 = 0, Integer(0, 65535);
        /// The server's certificate chain, in PEM.
        tls_cert_file: Option<PathBuf> = None, Text::Any;
        /// The server's private key, in PEM.
        tls_key_file: Option<PathBuf> = None, Text::Any;
        /// A certificate chain for connections that the server opens, if not the server's own.
        tls_client_cert_file: Option<PathBuf> = None, Text::Any;
        /// The private key of that chain.
        tls_client_key_file: Option<PathBuf> = None, Text::Any;
        /// A file of authorities that peers' certificates are checked against.
        tls_ca_cert_file: Option<PathBuf> = None, Text::Any;
        /// A directory of such files.
        tls_ca_cert_dir: Option<PathBuf> = None, Text::Any;
        /// Whether clients must show a certificate: `yes`, `no` or `optional`.
        tls_auth_clients: TlsClientAuth = TlsClientAuth::Yes, OneOf;
        /// Reach the master over TLS.
        tls_replication: bool = false, YesNo;
        /// Run the cluster bus over TLS.
        tls_cluster: bool = false, YesNo;
        /// The versions to allow, such as `"TLSv1.2 TLSv1.3"`.
        tls_protocols: Option<String> = None, Text::Any;
        /// The TLS 1.3 cipher suites to allow, separated by colons.
        tls_ciphersuites: Option<String> = None, Text::Any;
        /// Choose the cipher by the server's order and not the client's.
        tls_prefer_server_ciphers: bool = false, YesNo;
        /// Let clients resume sessions.
        tls_session_caching: bool = true, YesNo;
        /// Sessions kept for resuming.
        tls_session_cache_size: usize = 20 << 10, Integer(0, INT);
    }
    "Memory" {
        /// The memory limit of the whole process. 0 means none.
        maxmemory: u64 = 0, Size(0, ULONG);
        /// What to evict at the limit: `noeviction`, `volatile-ttl`, or `allkeys-` or `volatile-` with `lru`, `lfu` or `random`.
        maxmemory_policy: MaxmemoryPolicy = MaxmemoryPolicy::NoEviction, OneOf;
        /// Keys compared for each eviction.
        maxmemory_samples: usize = 5, Integer(1, INT);
        /// From 0 to 100, how long eviction may hold up clients.
        maxmemory_eviction_tenacity: u32 = 10, Integer(0, 100);
        /// The higher it is, the more hits it takes to raise a key's LFU counter.
        lfu_log_factor: u32 = 10, Integer(0, INT);
        /// Idle minutes that lower an LFU counter by one. 0 means never.
        lfu_decay_time: u32 = 1, Integer(0, INT);
        /// From 1 to 10, how much work goes into finding expired keys.
        active_expire_effort: u32 = 1, Integer(1, 10);
        /// Free evicted values in the background.
        lazyfree_lazy_eviction: bool = true, YesNo;
        /// Free expired values in the background.
        lazyfree_lazy_expire: bool = true, YesNo;
        /// Free overwritten values in the background.
        lazyfree_lazy_server_del: bool = true, YesNo;
        /// Make DEL work as UNLINK.
        lazyfree_lazy_user_del: bool = true, YesNo;
        /// Make ASYNC the default of FLUSHDB and FLUSHALL.
        lazyfree_lazy_user_flush: bool = true, YesNo;
    }
    "Encodings" {
        /// The most fields in a packed hash.
        hash_max_listpack_entries: usize = 512, Integer(0, LONG), alias "hash-max-ziplist-entries";
        /// The longest field or value in a packed hash.
        hash_max_listpack_value: usize = 64, Size(0, LONG), alias "hash-max-ziplist-value";
        /// How large a list may be and stay in one packed piece: a count of elements, within 8 KB, or -1 to -5 for 4 KB to 64 KB.
        list_max_listpack_size: i64 = -2, Integer(-INT - 1, INT), alias "list-max-ziplist-size";
        /// The most members in a packed set of integers.
        set_max_intset_entries: usize = 512, Integer(0, LONG);
        /// The most members in any other packed set.
        set_max_listpack_entries: usize = 128, Integer(0, LONG);
        /// The longest member in a packed set.
        set_max_listpack_value: usize = 64, Integer(0, LONG);
        /// The most members in a packed sorted set.
        zset_max_listpack_entries: usize = 128, Integer(0, LONG), alias "zset-max-ziplist-entries";
        /// The longest member in a packed sorted set.
        zset_max_listpack_value: usize = 64, Size(0, LONG), alias "zset-max-ziplist-value";
        /// The size at which a HyperLogLog turns dense.
        hll_sparse_max_bytes: usize = 3000, Size(0, LONG);
        /// The size of a stream's nodes. 0 means no limit.
        stream_node_max_bytes: usize = 4096, Size(0, LONG);
        /// The most entries in a stream's node. 0 means no limit.
        stream_node_max_entries: usize = 100, Integer(0, LONG);
    }
    "Snapshots" {
        /// Pairs of seconds and changes after which a snapshot is taken. `""` means never.
        save: Vec<SavePoint> = SavePoint::defaults(), Compound;
        /// The snapshot's name in `dir`.
        dbfilename: PathBuf = "dump.rdb".into(), Text::BaseName("dbfilename", "filename"), flags PROTECTED;
        /// Write each snapshot as one RDB file, and not as one for each shard.
        snapshot_single_file: bool = false, YesNo;
        /// Refuse writes while the last background snapshot has failed.
        stop_writes_on_bgsave_error: bool = true, YesNo;
        /// Compress long strings in snapshots.
        rdbcompression: bool = true, YesNo;
        /// Write and verify the checksum of snapshots.
        rdbchecksum: bool = true, YesNo, flags IMMUTABLE;
        /// For tests: microseconds to wait after saving each key.
        rdb_key_save_delay: i64 = 0, Integer(-INT - 1, INT), flags HIDDEN;
        /// For tests: microseconds to wait after loading each key.
        key_load_delay: i64 = 0, Integer(-INT - 1, INT), flags HIDDEN;
    }
    "The append-only file" {
        /// Log every write to disk.
        appendonly: bool = false, YesNo, flags NOT_WHILE_LOADING;
        /// When the log is synced: `always`, `everysec` or `no`.
        appendfsync: AppendFsync = AppendFsync::EverySecond, OneOf;
        /// The log's directory in `dir`.
        appenddirname: PathBuf = "appendonlydir".into(), Text::BaseName("appenddirname", "dirname"), flags IMMUTABLE;
        /// What the names of the log's files start with.
        appendfilename: PathBuf = "appendonly.aof".into(), Text::BaseName("appendfilename", "filename"), flags IMMUTABLE;
        /// Do not sync the log while a snapshot or a rewrite runs.
        no_appendfsync_on_rewrite: bool = false, YesNo;
        /// Growth since the last rewrite, in percent, that starts another. 0 means never.
        auto_aof_rewrite_percentage: u64 = 100, Integer(0, INT);
        /// The size below which the log is not rewritten by itself.
        auto_aof_rewrite_min_size: u64 = 64 << 20, Size(0, LONG);
        /// Start even if the log ends in the middle of a write.
        aof_load_truncated: bool = true, YesNo;
    }
    "Replication" {
        /// The host and port of the master to follow. The REPLICAOF command changes it.
        replicaof: Option<MasterAddress> = None, Compound, alias "slaveof", flags IMMUTABLE;
        /// The user to log in to the master as.
        masteruser: Option<Vec<u8>> = None, Text::Any, flags SENSITIVE;
        /// The password to give the master.
        masterauth: Option<Vec<u8>> = None, Text::Any, flags SENSITIVE;
        /// A replica refuses clients' writes.
        replica_read_only: bool = true, YesNo, alias "slave-read-only";
        /// A replica answers reads while its link is down.
        replica_serve_stale_data: bool = true, YesNo, alias "slave-serve-stale-data";
        /// A replica leaves eviction to its master.
        replica_ignore_maxmemory: bool = true, YesNo, alias "slave-ignore-maxmemory";
        /// A replica goes on applying writes that it cannot put on disk. Otherwise it waits for the disk.
        replica_ignore_disk_write_errors: bool = false, YesNo;
        /// Sentinel promotes the replica with the lowest number, and never one with 0.
        replica_priority: u32 = 100, Integer(0, INT), alias "slave-priority";
        /// Sentinel tells clients about this replica.
        replica_announced: bool = true, YesNo;
        /// The address that a replica reports to its master.
        replica_announce_ip: Option<String> = None, Text::Address, alias "slave-announce-ip";
        /// The port that a replica reports to its master. 0 means the one it listens on.
        replica_announce_port: u16 = 0, Integer(0, 65535), alias "slave-announce-port";
        /// How much recent history is kept for replicas that reconnect, at least 16 KB.
        repl_backlog_size: u64 = 1 << 20, Clamped(Size(1, LONG), 16 << 10, u64::MAX);
        /// How much of the stream may pile up, on disk, for a replica during its full sync.
        repl_spool_limit: u64 = 4 << 30, Size(1 << 20, LONG);
        /// Seconds without replicas after which that history is dropped. 0 means never.
        repl_backlog_ttl: u64 = 3600, Integer(0, LONG);
        /// Seconds of silence after which a link is dropped.
        repl_timeout: u64 = 60, Integer(1, INT);
        /// Seconds between a master's pings.
        repl_ping_replica_period: u64 = 10, Integer(1, INT), alias "repl-ping-slave-period";
        /// Let TCP gather small writes to replicas.
        repl_disable_tcp_nodelay: bool = false, YesNo;
        /// Send a full sync straight to the socket.
        repl_diskless_sync: bool = true, YesNo;
        /// Seconds that a full sync waits for more replicas to share it.
        repl_diskless_sync_delay: u64 = 5, Integer(0, INT);
        /// The number of waiting replicas that ends that wait. 0 means none does.
        repl_diskless_sync_max_replicas: usize = 0, Integer(0, INT);
        /// With `disabled`, a replica spools what it cannot load at once to disk. `on-empty-db` and `swapdb` make the master wait.
        repl_diskless_load: DisklessLoad = DisklessLoad::Disabled, OneOf, flags NOT_WHILE_LOADING;
        /// Refuse writes with fewer healthy replicas than this.
        min_replicas_to_write: usize = 0, Integer(0, INT), alias "min-slaves-to-write";
        /// Seconds of lag up to which a replica counts as healthy.
        min_replicas_max_lag: u64 = 10, Integer(0, INT), alias "min-slaves-max-lag";
        /// What to do when a replicated or logged command fails: `ignore`, `panic` or `panic-on-replicas`.
        propagation_error_behavior: PropagationErrorBehavior = PropagationErrorBehavior::Ignore, OneOf;
    }
    "Cluster" {
        /// Run as a node of a cluster.
        cluster_enabled: bool = false, YesNo, flags IMMUTABLE;
        /// The file in which the node keeps its view of the cluster.
        cluster_config_file: PathBuf = "nodes.conf".into(), Text::Any, flags IMMUTABLE;
        /// The port of the cluster bus. 0 means the client port plus 10000.
        cluster_port: u16 = 0, Integer(0, 65535), flags IMMUTABLE;
        /// Milliseconds of silence after which a node is suspected.
        cluster_node_timeout: u64 = 15_000, Integer(0, LONG);
        /// For tests: milliseconds between pings to a node. 0 means half the node timeout.
        cluster_ping_interval: u64 = 0, Integer(0, LONG), flags HIDDEN;
        /// Stop serving while any slot has no master.
        cluster_require_full_coverage: bool = true, YesNo;
        /// Answer reads while the cluster is down.
        cluster_allow_reads_when_down: bool = false, YesNo;
        /// Serve shard channels while the cluster is down.
        cluster_allow_pubsubshard_when_down: bool = true, YesNo;
        /// This replica never takes over by itself.
        cluster_replica_no_failover: bool = false, YesNo, alias "cluster-slave-no-failover";
        /// Node timeouts without its master after which a replica is too stale to take over. 0 means never.
        cluster_replica_validity_factor: u64 = 10, Integer(0, INT), alias "cluster-slave-validity-factor";
        /// Let a replica move to a master that has none.
        cluster_allow_replica_migration: bool = true, YesNo;
        /// Replicas that a master keeps when one moves away.
        cluster_migration_barrier: usize = 1, Integer(0, INT);
        /// Unsent bytes that close a bus link. 0 means 1 GB, which is also the most.
        cluster_link_sendbuf_limit: u64 = 0, Size(0, ULONG);
        /// How redirections name a node: `ip`, `hostname` or `unknown-endpoint`.
        cluster_preferred_endpoint_type: EndpointType = EndpointType::Ip, OneOf;
        /// The address that the node tells others.
        cluster_announce_ip: Option<String> = None, Text::BusAddress;
        /// The host name that the node tells others.
        cluster_announce_hostname: Option<String> = None, Text::Hostname;
        /// A name for the node in other nodes' logs.
        cluster_announce_human_nodename: Option<String> = None, Text::NodeName;
        /// The client port that the node tells others. 0 means the one it listens on.
        cluster_announce_port: u16 = 0, Integer(0, 65535);
        /// The same for the TLS port.
        cluster_announce_tls_port: u16 = 0, Integer(0, 65535);
        /// The same for the bus port.
        cluster_announce_bus_port: u16 = 0, Integer(0, 65535);
    }
}
