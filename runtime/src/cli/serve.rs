//! `torpor serve`, and what `torpor dev` shares with it.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use super::args::{assignment, duration};
use super::output::{print_line, progress};
use crate::api::{self, Access, Listeners, WebOptions};
use crate::{Builder, Bundle, Runtime, Version};

/// How many connections may wait to be accepted.
const LISTEN_BACKLOG: u32 = 4096;

type WebListener = (TcpListener, WebOptions);

#[derive(clap::Args)]
#[command(after_help = "Requests need a bearer token: TORPOR_ADMIN_TOKEN, \
                  or else one that is written to DATA/admin-token.\n\
                  TORPOR_LOG filters the server's log, as in `warn` or `info,guest=off`.")]
pub struct ServeCommand {
    /// Deploy this app, if it has changed since --app last gave it: a folder that is built already,
    /// or a pack
    #[arg(long = "app", value_name = "DIR")]
    apps: Vec<PathBuf>,
    #[command(flatten)]
    server: ServerArgs,
}

/// Where state is kept.
#[derive(clap::Args)]
pub struct StoreArgs {
    /// The folder that holds all state; with --store, only this node's own files
    #[arg(long, value_name = "DIR", default_value = ".torpor")]
    pub data: PathBuf,
    /// Keep the state in PostgreSQL, which several nodes can share
    #[arg(long, value_name = "URL", env = "TORPOR_STORE", hide_env_values = true)]
    store: Option<String>,
}

impl StoreArgs {
    pub fn builder(&self) -> Builder {
        match self.database() {
            Some(url) => Runtime::builder().postgres(url),
            None => Runtime::builder(),
        }
    }

    /// The URL of the PostgreSQL database, if the state is kept in one.
    pub fn database(&self) -> Option<&str> {
        self.store.as_deref().filter(|url| !url.is_empty())
    }
}

#[derive(clap::Args)]
pub struct ServerArgs {
    #[command(flatten)]
    pub state: StoreArgs,
    /// The address to listen on; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7420")]
    listen: String,
    /// The address at which apps' own routes and pages are served [default: none; for `dev`, the
    /// port after that of --listen]
    #[arg(long, value_name = "ADDR", env = "TORPOR_WEB_LISTEN")]
    web_listen: Option<String>,
    /// Believe X-Forwarded-For and X-Forwarded-Proto from this address or CIDR range
    #[arg(
        long,
        value_name = "ADDR",
        env = "TORPOR_WEB_TRUSTED_PROXY",
        value_delimiter = ','
    )]
    web_trusted_proxy: Vec<String>,
    /// With --store, where the other nodes reach this one [default: http://ADDR]
    #[arg(long, value_name = "URL", env = "TORPOR_ADVERTISE")]
    advertise: Option<String>,
    /// With --store, how long after its last heartbeat a node's shards go to the others [default:
    /// 6s]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    lease: Option<Duration>,
    /// Override a variable in every manifest that has it
    #[arg(long = "var", value_name = "NAME=VALUE", value_parser = assignment)]
    vars: Vec<(String, String)>,
    /// Set a limit, as in memory=256MiB; manifests can only lower it
    #[arg(long = "limit", value_name = "NAME=VALUE", value_parser = assignment)]
    limits: Vec<(String, String)>,
    /// Refuse any app's egress beyond these entries; `none` allows none
    #[arg(long, value_name = "URL")]
    egress_ceiling: Vec<String>,
    /// Let apps reach an internal name, *.domain or CIDR range, if their manifests name the host
    #[arg(
        long,
        value_name = "HOST",
        env = "TORPOR_ALLOW_INTERNAL",
        value_delimiter = ','
    )]
    allow_internal: Vec<String>,
    /// Let a class read a folder, which it sees at /data
    #[arg(long = "folder", value_name = "APP/CLASS=DIR", value_parser = assignment)]
    folders: Vec<(String, String)>,
    /// How many actors stay in memory [default: 4096]
    #[arg(long, value_name = "N")]
    slots: Option<u32>,
    /// How many runs can have an instance at once [default: 1536]
    #[arg(long, value_name = "N")]
    run_slots: Option<u32>,
    /// How many triggers can be at work at once, and as many streams [default: 512]
    #[arg(long, value_name = "N")]
    trigger_slots: Option<u32>,
    /// How many requests apps' HTTP handlers can work on at once [default: 512]
    #[arg(long, value_name = "N")]
    web_slots: Option<u32>,
    /// How long an idle actor stays in memory [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    idle_timeout: Option<Duration>,
    /// The size of the store's cache [default: 128]
    #[arg(long, value_name = "MIB")]
    cache_mib: Option<u64>,
    /// The linear memory of all guests together [default: 16384]
    #[arg(long, value_name = "MIB")]
    guest_memory_mib: Option<u64>,
    /// Where compiled code is cached [default: DATA/code-cache]
    #[arg(long, value_name = "DIR", env = "TORPOR_CODE_CACHE")]
    code_cache: Option<PathBuf>,
    /// How the log is written to stderr
    #[arg(long, env = "TORPOR_LOG_FORMAT", default_value = "text", value_parser = ["text", "json"])]
    log_format: String,
    /// Start even if the store was made with another master key; its secrets are then lost
    #[arg(long)]
    replace_master_key: bool,
    /// How soon the server exits after SIGTERM or Ctrl-C
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration)]
    grace: Duration,
}

impl ServeCommand {
    pub async fn run(self) -> Result<()> {
        let bundles = self
            .apps
            .iter()
            .map(Bundle::read)
            .collect::<Result<Vec<_>, _>>()?;
        let listener = self.server.bind(None).await?;
        let web = self.server.bind_web(None).await?;
        let builder = self.server.configure(&listener, &bundles)?;
        let runtime = self.server.open(builder).await?;
        let token = admin_token(&runtime, &self.server.state.data)?;
        let access = Access::token(&token).context("the admin token cannot be used")?;
        let deploy_all = async {
            for bundle in bundles {
                let name = bundle.name().to_owned();
                report_deployment(&name, runtime.deploy_if_changed(bundle)).await?;
            }
            Ok(())
        };
        self.server
            .serve(&runtime, listener, access, web, deploy_all)
            .await
    }
}

impl ServerArgs {
    /// Sets up the process for serving, and returns a builder with the options and the environment
    /// applied. `bundles` are the apps that will be deployed next.
    pub fn configure(&self, listener: &TcpListener, bundles: &[Bundle]) -> Result<Builder> {
        init_logging(&self.log_format);
        raise_open_file_limit();
        let builder = self
            .state
            .builder()
            .otlp_from_environment()
            .upcoming_apps(bundles)?;
        let builder = self.apply_options(builder)?;
        let builder = apply_environment(builder)?;
        Ok(builder.advertise(self.advertised_url(listener)?))
    }

    pub async fn open(&self, builder: Builder) -> Result<Runtime> {
        let _progress = progress(format!("Opening {}", self.state.data.display()));
        Ok(builder.open(&self.state.data).await?)
    }

    fn apply_options(&self, mut builder: Builder) -> Result<Builder> {
        if self.replace_master_key {
            builder = builder.replace_master_key();
        }
        for (name, value) in &self.vars {
            builder = builder.var(name, value);
        }
        for (name, value) in &self.limits {
            builder = builder.limit(name, value);
        }
        if !self.egress_ceiling.is_empty() {
            let entries = self.egress_ceiling.iter().filter(|entry| *entry != "none");
            builder = builder.egress_ceiling(entries);
        }
        for entry in &self.allow_internal {
            if !entry.trim().is_empty() {
                builder = builder.allow_internal(entry);
            }
        }
        for (owner, dir) in &self.folders {
            let Some((app, class)) = owner.split_once('/') else {
                bail!("write --folder as APP/CLASS=DIR")
            };
            builder = builder.folder(app, class, dir);
        }
        if let Some(slots) = self.slots {
            builder = builder.slots(slots);
        }
        if let Some(slots) = self.run_slots {
            builder = builder.run_slots(slots);
        }
        if let Some(slots) = self.trigger_slots {
            builder = builder.trigger_slots(slots);
        }
        if let Some(slots) = self.web_slots {
            builder = builder.web_slots(slots);
        }
        if let Some(lease) = self.lease {
            builder = builder.lease(lease);
        }
        if let Some(timeout) = self.idle_timeout {
            builder = builder.idle_timeout(timeout);
        }
        if let Some(mib) = self.cache_mib {
            builder = builder.cache_mib(mib);
        }
        if let Some(mib) = self.guest_memory_mib {
            builder = builder.guest_memory_mib(mib);
        }
        if let Some(dir) = &self.code_cache {
            builder = builder.code_cache(dir);
        }
        Ok(builder)
    }

    /// The URL at which other nodes reach this one.
    fn advertised_url(&self, listener: &TcpListener) -> Result<String> {
        if let Some(url) = &self.advertise {
            return Ok(url.clone());
        }
        let mut address = listener.local_addr()?;
        if address.ip().is_unspecified() {
            address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
            if self.state.store.is_some() {
                tracing::warn!(
                    "nodes on other machines cannot reach this one; \
                     give it `--advertise http://HOST:{}`",
                    address.port()
                );
            }
        }
        Ok(format!("http://{address}"))
    }

    /// Listens on `--listen`. If `access` is given, it must allow that address.
    pub async fn bind(&self, access: Option<&Access>) -> Result<TcpListener> {
        let address = resolve(&self.listen).await?;
        if let Some(access) = access {
            access.check_address(address)?;
        }
        listen(address, "--listen")
    }

    /// Listens on `--web-listen`, or without that beside the address `api`, if one is given.
    pub async fn bind_web(&self, api: Option<SocketAddr>) -> Result<Option<WebListener>> {
        let mut options = WebOptions::default();
        for proxy in &self.web_trusted_proxy {
            options = options.trust_proxy(proxy)?;
        }
        let listener = match (&self.web_listen, api) {
            (Some(address), _) => listen(resolve(address).await?, "--web-listen")?,
            (None, Some(api)) => {
                let at_port = |port| listen(SocketAddr::new(api.ip(), port), "--web-listen");
                let is_any_port = self.listen.ends_with(":0");
                let port = api.port().checked_add(1).filter(|_| !is_any_port);
                at_port(port.unwrap_or(0)).or_else(|_| at_port(0))?
            }
            (None, None) => return Ok(None),
        };
        Ok(Some((listener, options)))
    }

    /// Serves the API until a signal stops it. The server is ready once `prepare` has finished. A
    /// node of a cluster takes requests before that, because the other nodes need its shards.
    pub async fn serve(
        &self,
        runtime: &Runtime,
        listener: TcpListener,
        access: Access,
        web: Option<WebListener>,
        prepare: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let address = listener.local_addr()?;
        let mut listeners = Listeners::default().api(listener, access);
        let mut web_address = None;
        if let Some((listener, options)) = web {
            web_address = Some(listener.local_addr()?);
            listeners = listeners.web(listener, options);
        }
        let failed = CancellationToken::new();
        let start = || {
            let stop = shutdown_signal(failed.clone())?;
            let server = api::serve_on(runtime.clone(), listeners, stop, self.grace);
            anyhow::Ok(tokio::spawn(server))
        };
        let prepare = async {
            prepare.await?;
            anyhow::Ok(runtime.check_folders()?)
        };
        runtime.set_starting(true);
        let (serving, prepared) = if runtime.is_cluster_node() {
            let serving = start()?;
            (serving, prepare.await)
        } else {
            prepare.await?;
            (start()?, Ok(()))
        };
        match prepared {
            Ok(()) => {
                runtime.set_starting(false);
                report_web(runtime, web_address)?;
                print_line(format_args!("Listening on http://{address}"))?;
            }
            Err(_) => failed.cancel(),
        }
        serving.await??;
        prepared
    }
}

/// The address that `name` stands for; an IPv4 one if it has one.
async fn resolve(name: &str) -> Result<SocketAddr> {
    let resolved = tokio::net::lookup_host(name).await.ok();
    resolved
        .and_then(|addresses| addresses.min_by_key(|address| address.is_ipv6()))
        .with_context(|| format!("{name:?} is not an address such as 127.0.0.1:7420"))
}

/// `option` is the one that chooses the address.
fn listen(address: SocketAddr, option: &str) -> Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };
    socket.set_reuseaddr(true)?;
    let listener = socket
        .bind(address)
        .and_then(|()| socket.listen(LISTEN_BACKLOG));
    listener.with_context(|| {
        format!("cannot listen on {address}; choose another address with {option}")
    })
}

/// Says where apps' own routes are served, or that they are not.
fn report_web(runtime: &Runtime, address: Option<SocketAddr>) -> Result<()> {
    let apps = runtime.apps();
    let with_routes = apps.iter().filter(|app| app.web.is_some());
    let names: Vec<&str> = with_routes.map(|app| app.name.as_str()).collect();
    let Some(address) = address else {
        for name in names {
            tracing::warn!("app `{name}` has routes of its own; serve them with `--web-listen`");
        }
        return Ok(());
    };
    print_line(format_args!("Web on http://{address}"))?;
    if address.ip().is_loopback() {
        let port = address.port();
        for name in names {
            print_line(format_args!("  {name}: http://{name}.localhost:{port}"))?;
        }
    }
    Ok(())
}

/// `format` is `text` or `json`.
pub fn init_logging(format: &str) {
    let filter = EnvFilter::try_from_env("TORPOR_LOG")
        .unwrap_or_else(|_| "warn,torpor_runtime=info,guest=info".into());
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    if format == "json" {
        log.json().flatten_event(true).init()
    } else {
        log.with_ansi(std::io::stderr().is_terminal()).init()
    }
}

/// Raises the limit on open files, which is usually 1,024, to the hard limit. If that fails, the
/// server still works, with room for fewer connections.
fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let limit = Rlimit {
        current: maximum,
        maximum,
    };
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Applies the settings that only environment variables give: Sentry, the master key and secrets.
fn apply_environment(mut builder: Builder) -> Result<Builder> {
    if let Some(dsn) = env_var("SENTRY_DSN") {
        builder = builder.sentry(dsn);
    }
    if let Some(key) = env_var("TORPOR_MASTER_KEY") {
        builder = builder.master_key(key);
    }
    for (app, name, value) in secrets_from_environment()? {
        builder = builder.secret(app, name, value);
    }
    Ok(builder)
}

/// The app, the name and the value of each secret that an environment variable gives.
pub fn secrets_from_environment() -> Result<Vec<(String, String, String)>> {
    let mut secrets = Vec::new();
    for variable in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        let Some(suffix) = variable.strip_prefix("TORPOR_SECRET_") else {
            continue;
        };
        let suffix = suffix.to_lowercase().replace('_', "-");
        let Some((app, name)) = suffix.split_once("--") else {
            bail!("write {variable} as TORPOR_SECRET_APP__NAME")
        };
        if let Some(value) = env_var(&variable) {
            secrets.push((app.into(), name.into(), value));
        }
    }
    Ok(secrets)
}

/// Completes on SIGTERM or SIGINT, or once `ended` is cancelled.
pub fn shutdown_signal(ended: CancellationToken) -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = ended.cancelled() => {}
        }
        tracing::info!("stopping");
    })
}

pub async fn deploy(runtime: &Runtime, bundle: Bundle) -> Result<()> {
    let name = bundle.name().to_owned();
    report_deployment(&name, runtime.deploy(bundle)).await
}

async fn report_deployment(
    name: &str,
    deployment: impl Future<Output = crate::Result<Version>>,
) -> Result<()> {
    let progress = progress(format!("Compiling {name}"));
    let version = deployment
        .await
        .map_err(|error| error.context(format_args!("app `{name}`")))?;
    drop(progress);
    print_line(format_args!("Serving {name} version {}", version.version))
}

/// The trimmed value of an environment variable, unless it is unset or empty.
fn env_var(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().trim().to_owned();
    if value.is_empty() { None } else { Some(value) }
}

fn admin_token(runtime: &Runtime, data: &Path) -> Result<String> {
    if let Some(token) = env_var("TORPOR_ADMIN_TOKEN") {
        return Ok(token);
    }
    let path = data.join("admin-token");
    // The nodes of a cluster must all generate the same token.
    let fresh = if runtime.is_cluster_node() {
        runtime.derive_key("admin-token")
    } else {
        rand::random()
    };
    let token = crate::base::master_key::read_or_make(&path, fresh)?;
    print_line(format_args!("The admin token is in {}", path.display()))?;
    Ok(token)
}
