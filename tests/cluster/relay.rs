//! A TCP proxy between a node and its database, which can intercept one statement.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use crate::support::Database;

/// The bytes to watch for, and where to hand the next connection that sends them to the database.
type Trap = Arc<Mutex<Option<(&'static [u8], oneshot::Sender<Caught>)>>>;

pub struct Relay {
    pub url: String,
    trap: Trap,
    _server: tokio_util::task::AbortOnDropHandle<()>,
}

/// An intercepted statement that the database has not received, on a connection that is still open
/// at both ends.
pub struct Caught {
    node: Option<TcpStream>,
    database: TcpStream,
    statement: Vec<u8>,
}

impl Caught {
    pub fn cut_off_node(&mut self) {
        self.node = None;
    }

    /// Sends the statement to the database, waits until it has been executed, and discards the
    /// answer.
    pub async fn deliver(&mut self) {
        self.database.write_all(&self.statement).await.unwrap();
        let mut answer = Vec::new();
        while !answer.ends_with(b"Z\0\0\0\x05I") {
            assert!(self.database.read_buf(&mut answer).await.unwrap() > 0);
        }
    }
}

impl Relay {
    pub async fn to(database: &Database) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let trap = Trap::default();
        let address = database.url.split(['@', '/']).nth(3).unwrap().to_owned();
        let url = database
            .url
            .replace(&address, &listener.local_addr().unwrap().to_string());
        let shared = trap.clone();
        let server = tokio::spawn(async move {
            while let Ok((node, _)) = listener.accept().await {
                tokio::spawn(forward(
                    node,
                    TcpStream::connect(&address).await.unwrap(),
                    shared.clone(),
                ));
            }
        });
        Self {
            url,
            trap,
            _server: tokio_util::task::AbortOnDropHandle::new(server),
        }
    }

    pub fn catch(&self, bytes: &'static str) -> oneshot::Receiver<Caught> {
        let (report, caught) = oneshot::channel();
        *self.trap.lock().unwrap() = Some((bytes.as_bytes(), report));
        caught
    }
}

async fn forward(mut node: TcpStream, mut database: TcpStream, trap: Trap) -> std::io::Result<()> {
    node.set_nodelay(true)?;
    database.set_nodelay(true)?;
    loop {
        let mut statement = Vec::with_capacity(1 << 16);
        let mut answer = Vec::with_capacity(1 << 16);
        let read = tokio::select! {
            read = node.read_buf(&mut statement) => read?,
            read = database.read_buf(&mut answer) => read?,
        };
        let matched = trap
            .lock()
            .unwrap()
            .take_if(|(bytes, _)| statement.windows(bytes.len()).any(|part| part == *bytes));
        if let Some((_, report)) = matched {
            drop(report.send(Caught {
                node: Some(node),
                database,
                statement,
            }));
            return Ok(());
        }
        if read == 0 {
            return Ok(());
        }
        database.write_all(&statement).await?;
        node.write_all(&answer).await?;
    }
}
