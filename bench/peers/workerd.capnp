using Workerd = import "/workerd/workerd.capnp";

# The harness gives the socket's address and the data folder on the command line.
const config :Workerd.Config = (
  services = [
    (name = "main", worker = (
      modules = [(name = "counter.js", esModule = embed "workerd-counter.js")],
      compatibilityDate = "2026-06-01",
      durableObjectNamespaces = [(
        className = "Counter",
        uniqueKey = "counter",
        enableSql = true,
        # Idle objects would otherwise leave memory while it is being measured.
        preventEviction = true,
      ), (
        className = "Notebook",
        uniqueKey = "notebook",
        enableSql = true,
        preventEviction = true,
      )],
      durableObjectStorage = (localDisk = "data"),
      bindings = [
        (name = "COUNTER", durableObjectNamespace = "Counter"),
        (name = "NOTEBOOK", durableObjectNamespace = "Notebook"),
      ],
    )),
    (name = "data", disk = (writable = true)),
    (name = "internet", network = (allow = [])),
  ],
  sockets = [(name = "http", http = (), service = "main")],
);
