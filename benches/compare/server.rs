//! A server under measurement: how each product is started, and how to ask it things.

use crate::Result;
use crate::affinity;
use crate::host::{self, Placement, Process};
use crate::load::Generator;
use crate::options::{Options, stock_program};
use crate::port::Port;
use crate::template::Template;
use crate::workload::Workload;
use std::cell::Cell;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;
use std::time::Duration;
use tempfile::TempDir;

/// No single command of a scenario takes nearly this long.
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub enum Product {
    Slotwise,
    Redis70,
    Redis82,
    Valkey91,
}

impl Product {
    pub const ALL: [Self; 4] = [Self::Slotwise, Self::Redis70, Self::Redis82, Self::Valkey91];

    pub fn name(self) -> &'static str {
        match self {
            Self::Slotwise => "slotwise",
            Self::Redis70 => "redis-7.0",
            Self::Redis82 => "redis-8.2",
            Self::Valkey91 => "valkey-9.1",
        }
    }

    fn thread_settings(self, threads: usize) -> String {
        match self {
            Self::Slotwise => format!("--threads {threads}"),
            Self::Redis70 => format!("--io-threads {threads} --io-threads-do-reads yes"),
            Self::Redis82 | Self::Valkey91 => format!("--io-threads {threads}"),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Threads {
    /// What `--threads` says.
    #[default]
    Chosen,
    Exactly(usize),
    /// Each product's own default, with nothing pinned.
    Unpinned,
}

/// How a server is started and filled. Neighbouring scenarios with equal setups share servers.
#[derive(Clone, Default, PartialEq)]
pub struct Setup {
    pub threads: Threads,
    /// Arguments, separated by spaces.
    pub settings: &'static str,
    pub data: Vec<Workload>,
}

pub struct Server {
    pub product: Product,
    pub process: Process,
    pub port: Port,
    pub placement: Placement,
    /// Its working directory, which also holds its log.
    pub folder: TempDir,
    seed: Cell<u64>,
}

impl Server {
    pub fn start(product: Product, setup: &Setup, options: &Options) -> Result<Self> {
        Self::launch(product, None, setup, options)
    }

    /// An unpinned server with a config file, which it may rewrite.
    pub fn from_config(
        product: Product,
        config: &str,
        settings: &'static str,
        options: &Options,
    ) -> Result<Self> {
        let setup = Setup {
            threads: Threads::Unpinned,
            settings,
            data: Vec::new(),
        };
        Self::launch(product, Some(config), &setup, options)
    }

    fn launch(
        product: Product,
        config: Option<&str>,
        setup: &Setup,
        options: &Options,
    ) -> Result<Self> {
        let mut command = Command::new(match product {
            Product::Slotwise => options.binary.clone(),
            _ => stock_program(product.name())?,
        });
        let port = Port::reserve();
        // Not the system's temporary folder: that may be memory, and files must meet a disk.
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        if let Some(config) = config {
            let path = folder.path().join("server.conf");
            fs::write(&path, config)?;
            command.arg(path);
        }
        command.args(["--bind", "127.0.0.1", "--port", &port.number().to_string()]);
        command.args(["--save", "", "--dir"]).arg(folder.path());
        let threads = match setup.threads {
            Threads::Chosen => Some(options.threads),
            Threads::Exactly(threads) => Some(threads),
            Threads::Unpinned => None,
        };
        let mut placement = Placement::shared(&options.cores);
        if let Some(threads) = threads {
            command.args(product.thread_settings(threads).split_whitespace());
            placement = Placement::pinned(&options.cores, threads);
        }
        if product == Product::Slotwise {
            command.args(&options.settings);
        }
        command.args(setup.settings.split_whitespace());
        let log = File::create(folder.path().join("log"))?;
        command.stdout(log.try_clone()?).stderr(log);
        let mut server = Self {
            product,
            process: Process::spawn(&mut command, &placement.server)?,
            port,
            placement,
            folder,
            seed: Cell::new(0),
        };
        server.wait_until_ready()?;
        for workload in &setup.data {
            server.load(workload)?;
        }
        Ok(server)
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        host::wait_until("the server to listen", || {
            if let Some(status) = self.process.exit_status()? {
                let log = fs::read_to_string(self.folder.path().join("log"))?;
                let last_words = log.lines().last().unwrap_or("its log is empty");
                return Err(format!("ended at start-up ({status}): {last_words}").into());
            }
            Ok(self.connect().is_ok())
        })?;
        self.client()?.call("PING").map(drop)
    }

    pub fn connect(&self) -> Result<TcpStream> {
        let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port.number()))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(REPLY_TIMEOUT))?;
        Ok(socket)
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client(BufReader::new(self.connect()?)))
    }

    /// Runs a workload that has an end, to its end.
    pub fn load(&self, workload: &Workload) -> Result<()> {
        affinity::pin(&self.placement.client)?;
        let mut generator = Generator::connect(self, workload)?;
        generator.run(Duration::MAX).map(drop)
    }

    /// Linux brings a running thread's clock up to date only at a scheduler tick, some
    /// milliseconds apart, so this first gives the server a moment to go to sleep.
    pub fn settled_cpu_time(&self) -> Result<Duration> {
        std::thread::sleep(Duration::from_millis(1));
        Ok(self.process.cpu_time()?)
    }

    /// Every server meets the same keys, and no round finds the last one's in the CPU's cache.
    pub fn next_seed(&self) -> u64 {
        self.seed.replace(self.seed.get() + 1)
    }
}

/// For single commands between measurements, whose replies are text. An array's is joined by spaces.
pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn call(&mut self, command: &str) -> Result<String> {
        let request = Template::request(command, 0);
        self.0.get_mut().write_all(&request.bytes)?;
        self.read(command)
    }

    fn read(&mut self, command: &str) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        match line.trim_end().split_at_checked(1) {
            Some(("+" | ":", text)) => Ok(text.to_owned()),
            Some(("$", length)) => {
                let length = length.parse()?;
                let mut body = vec![0; length + "\r\n".len()];
                self.0.read_exact(&mut body)?;
                Ok(String::from_utf8_lossy(&body[..length]).into_owned())
            }
            Some(("*", count)) => {
                let items = (0..count.parse::<usize>()?).map(|_| self.read(command));
                Ok(items.collect::<Result<Vec<_>>>()?.join(" "))
            }
            Some(_) => Err(format!("{command}: {}", line.trim_end()).into()),
            None => Err(format!("{command}: the server closed the connection").into()),
        }
    }

    pub fn info(&mut self, section: &str, name: &str) -> Result<f64> {
        let text = self.call(&format!("INFO {section}"))?;
        let missing = || format!("INFO {section} has no {name}");
        Ok(host::field(&text, name).ok_or_else(missing)?.parse()?)
    }
}
