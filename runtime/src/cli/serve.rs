//! `torpor serve`, and what `torpor dev` shares with it.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use super::output::{progress, say};
use super::{assignment, duration};
use crate::api::{self, Access};
use crate::{Bundle, Runtime, Version};

#[derive(clap::Args)]
#[command(
    after_help = "Requests need a bearer token: TORPOR_ADMIN_TOKEN, or else one that is written to DATA/admin-token.\n\
                        TORPOR_LOG filters the server's log, as in `warn` or `info,guest=off`."
)]
pub struct ServeCommand {
    /// Deploy this app, if it has changed since --app last gave it: a folder that is built already, or a pack
    #[arg(long = "app", value_name = "DIR")]
    apps: Vec<PathBuf>,
    #[command(flatten)]
    host: ServerArgs,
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
    pub fn builder(&self) -> crate::Builder {
        self.database()
            .into_iter()
            .fold(Runtime::builder(), crate::Builder::postgres)
    }

    pub fn database(&self) -> Option<&str> {
        self.store.as_deref().filter(|url| !url.is_empty())
    }
}

#[derive(clap::Args)]
pub struct ServerArgs {
    #[command(flatten)]
    pub place: StoreArgs,
    /// The address to listen on; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7420")]
    listen: String,
    /// With --store, where the other nodes reach this one [default: http://ADDR]
    #[arg(long, value_name = "URL", env = "TORPOR_ADVERTISE")]
    advertise: Option<String>,
    /// With --store, how long after its last heartbeat a node's shards go to the others [default: 6s]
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
    #[arg(skip)]
    pub replay_at_every_wait: bool,
}

impl ServeCommand {
    pub async fn run(self) -> Result<()> {
        let bundles = self
            .apps
            .iter()
            .map(Bundle::read)
            .collect::<Result<Vec<_>, _>>()?;
        let listener = self.host.bind(None).await?;
        let runtime = self.host.open(&listener, &bundles).await?;
        let access = Access::token(&admin_token(&runtime, &self.host.place.data)?)
            .context("the admin token cannot be used")?;
        let deploy_all = async {
            for bundle in bundles {
                let name = bundle.name().to_owned();
                report_deployment(&name, runtime.deploy_if_changed(bundle)).await?;
            }
            Ok(())
        };
        self.host
            .serve(&runtime, listener, access, deploy_all)
            .await
    }
}

impl ServerArgs {
    /// `bundles` are the apps that are deployed next.
    pub async fn open(&self, listener: &TcpListener, bundles: &[Bundle]) -> Result<Runtime> {
        let filter = EnvFilter::try_from_env("TORPOR_LOG")
            .unwrap_or_else(|_| "warn,torpor_runtime=info,guest=info".into());
        let log = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(std::io::stderr)
            .with_target(false);
        let log = log.log_internal_errors(false);
        if self.log_format == "json" {
            log.json().flatten_event(true).init()
        } else {
            log.with_ansi(std::io::stderr().is_terminal()).init()
        }
        // The usual soft limit is 1,024 files. Where it cannot be raised, fewer connections fit.
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(
            Resource::Nofile,
            Rlimit {
                current: maximum,
                maximum,
            },
        );

        let mut builder = self
            .place
            .builder()
            .otlp_from_environment()
            .upcoming_apps(bundles)?;
        builder = setting("SENTRY_DSN")
            .into_iter()
            .fold(builder, crate::Builder::sentry);
        builder = builder.replay_at_every_wait(self.replay_at_every_wait);
        if self.replace_master_key {
            builder = builder.replace_master_key();
        }
        builder = self
            .vars
            .iter()
            .fold(builder, |builder, (name, value)| builder.var(name, value));
        builder = self
            .limits
            .iter()
            .fold(builder, |builder, (name, value)| builder.limit(name, value));
        if !self.egress_ceiling.is_empty() {
            builder =
                builder.egress_ceiling(self.egress_ceiling.iter().filter(|entry| *entry != "none"));
        }
        for (owner, dir) in &self.folders {
            let Some((app, class)) = owner.split_once('/') else {
                bail!("write --folder as APP/CLASS=DIR")
            };
            builder = builder.folder(app, class, dir);
        }
        builder = self.slots.into_iter().fold(builder, crate::Builder::slots);
        builder = self
            .run_slots
            .into_iter()
            .fold(builder, crate::Builder::run_slots);
        builder = self
            .trigger_slots
            .into_iter()
            .fold(builder, crate::Builder::trigger_slots);
        builder = setting("TORPOR_MASTER_KEY")
            .into_iter()
            .fold(builder, crate::Builder::master_key);
        for variable in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
            let Some(names) = variable.strip_prefix("TORPOR_SECRET_") else {
                continue;
            };
            let names = names.to_lowercase().replace('_', "-");
            let Some((app, name)) = names.split_once("--") else {
                bail!("write {variable} as TORPOR_SECRET_APP__NAME")
            };
            builder = setting(&variable)
                .into_iter()
                .fold(builder, |builder, value| builder.secret(app, name, value));
        }
        builder = self
            .lease
            .into_iter()
            .fold(builder, crate::Builder::lease)
            .advertise(self.url(listener)?);
        builder = self
            .idle_timeout
            .into_iter()
            .fold(builder, crate::Builder::idle_timeout);
        builder = self
            .cache_mib
            .into_iter()
            .fold(builder, crate::Builder::cache_mib);
        builder = self
            .guest_memory_mib
            .into_iter()
            .fold(builder, crate::Builder::guest_memory_mib);
        builder = self
            .code_cache
            .iter()
            .fold(builder, crate::Builder::code_cache);
        let _progress = progress(format!("Opening {}", self.place.data.display()));
        Ok(builder.open(&self.place.data).await?)
    }

    fn url(&self, listener: &TcpListener) -> Result<String> {
        let mut address = listener.local_addr()?;
        if address.ip().is_unspecified() {
            address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
            if self.place.store.is_some() && self.advertise.is_none() {
                tracing::warn!(
                    "nodes on other machines cannot reach this one; give it `--advertise http://HOST:{}`",
                    address.port()
                );
            }
        }
        Ok(self
            .advertise
            .clone()
            .unwrap_or_else(|| format!("http://{address}")))
    }

    pub async fn bind(&self, access: Option<&Access>) -> Result<TcpListener> {
        let found = tokio::net::lookup_host(&self.listen)
            .await
            .ok()
            .and_then(|found| found.min_by_key(|at| at.is_ipv6()));
        let address = found.with_context(|| {
            format!("{:?} is not an address such as 127.0.0.1:7420", self.listen)
        })?;
        access
            .iter()
            .try_for_each(|access| access.check_address(address))?;
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        let listener = socket.bind(address).and_then(|()| socket.listen(4096));
        listener.with_context(|| {
            format!("cannot listen on {address}; choose another address with --listen")
        })
    }

    /// It is ready once `prepare` is done. A node takes requests before that, since the others need its shards.
    pub async fn serve(
        &self,
        runtime: &Runtime,
        listener: TcpListener,
        access: Access,
        prepare: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let address = listener.local_addr()?;
        let failed = tokio_util::sync::CancellationToken::new();
        let start = || {
            Ok::<_, anyhow::Error>(tokio::spawn(api::serve(
                runtime.clone(),
                listener,
                access,
                stop(failed.clone())?,
                self.grace,
            )))
        };
        let prepare = async {
            prepare.await?;
            anyhow::Ok(runtime.0.apps.check_folders()?)
        };
        runtime.0.is_starting.store(true, Ordering::SeqCst);
        let (serving, prepared) = match runtime.0.node {
            Some(_) => (start()?, prepare.await),
            None => (prepare.await.and_then(|()| start())?, Ok(())),
        };
        match prepared {
            Ok(()) => {
                runtime.0.is_starting.store(false, Ordering::SeqCst);
                say(format_args!("Listening on http://{address}"))?;
            }
            Err(_) => failed.cancel(),
        }
        prepared.and(Ok(serving.await??))
    }
}

/// Completes at a signal to stop, or once the start has failed.
fn stop(failed: tokio_util::sync::CancellationToken) -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = failed.cancelled() => {}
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
    say(format_args!("Serving {name} version {}", version.version))
}

/// A variable of the environment, unless it is empty.
fn setting(name: &str) -> Option<String> {
    Some(std::env::var_os(name)?.to_string_lossy().trim().to_owned())
        .filter(|value| !value.is_empty())
}

fn admin_token(runtime: &Runtime, data: &Path) -> Result<String> {
    if let Some(token) = setting("TORPOR_ADMIN_TOKEN") {
        return Ok(token);
    }
    let path = data.join("admin-token");
    // The nodes of a cluster must all come to the same one.
    let fresh = if runtime.0.node.is_some() {
        runtime.0.master_key.derive("admin-token")
    } else {
        rand::random()
    };
    let token = crate::base::master_key::read_or_make(&path, fresh)?;
    say(format_args!("The admin token is in {}", path.display())).map(|()| token)
}
