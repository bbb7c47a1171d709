/** The members of the API's answers that the dashboard reads. `/openapi.json` has them all. */
declare namespace Wire {
  /** RFC 3339. */
  type Time = string;

  interface Page<T> {
    items: T[];
    next: string | null;
  }
  interface Failure {
    code: string;
    message: string;
  }
  interface Artifact {
    digest: string;
    size: number;
  }
  interface Payload {
    value?: unknown;
    artifact?: Artifact;
  }
  interface ActorName {
    class: string;
    name: string;
  }

  interface Principal {
    principal: string;
    app: string | null;
    permits: {
      role: string;
      class: string | null;
      actor: string | null;
      handler: string | null;
      capabilities: string[];
      own_runs: boolean;
    }[];
  }

  interface Schema {
    type?: string | string[];
    properties?: Record<string, Schema>;
    required?: string[];
    default?: unknown;
    enum?: unknown[];
    minimum?: number;
    description?: string;
    anyOf?: Schema[];
    oneOf?: Schema[];
    allOf?: Schema[];
    $ref?: string;
    $defs?: Record<string, Schema>;
  }
  interface Signature {
    description: string;
    input: Schema | null;
  }
  interface Class {
    methods: Record<string, Signature>;
    runs: Record<string, Signature>;
    inbox: string | null;
    tools: Record<string, Signature>;
  }
  interface App {
    name: string;
    version: number;
    classes: Record<string, Class>;
  }
  interface Version {
    version: number;
    current: boolean;
    deployed_at: Time;
    components: Record<string, string>;
  }
  interface Source {
    name: string;
    kind: string;
    start: string;
    on: string;
    payload: unknown;
    next_at: Time | null;
    last_run: string | null;
  }

  interface Usage {
    model_calls: number;
    tool_calls: number;
    tokens_in: number;
    tokens_out: number;
    cost_nanousd: number;
    estimated: boolean;
  }
  interface Run extends ActorName {
    id: string;
    handler: string;
    status: string;
    outcome: string | null;
    output?: unknown;
    error: Failure | null;
    limit_hit: string | null;
    version: number;
    priority: number;
    principal: string;
    job_id: string | null;
    verdict: string;
    reason: string | null;
    incidents: number;
    cost_usd: number;
    node: string | null;
    current_tool: string | null;
    checkpoint: { tool_calls: number; last_tool: string; last_output: string; at: Time } | null;
    attempt: number;
    paused: boolean;
    stopping: boolean;
    waiting_on: string[];
    wake_at: Time | null;
    created_at: Time;
    ended_at: Time | null;
    working_ms: number;
    usage: Usage;
    tree_usage?: Usage;
    approval: string | null;
    last_seq: number;
    artifact: Artifact | null;
    parent: string | null;
    origin: { run: string; by: string } | null;
    continued_as: string | null;
    redriven_as: string | null;
    dismissed: boolean;
  }
  interface Effect {
    number: number;
    id: string;
    kind: string;
    name: string;
  }
  interface LogEntry {
    seq: number;
    kind: string;
    at: Time;
    // biome-ignore lint/suspicious/noExplicitAny: Its shape depends on the kind, and on the guest.
    payload: any;
  }
  interface FlowNode {
    name: string;
    kind: string;
    after: string[];
    state: string;
    started_at: Time | null;
    ended_at: Time | null;
    cost_usd: number;
    run: string | null;
    error: Failure | null;
  }
  interface Report {
    outcome: string;
    summary: string;
    on_behalf_of: string | null;
    steps: number;
    tool_calls: number;
    model_calls: number;
    cost_usd: number;
  }
  interface Score {
    evaluator: string;
    score: number;
    comment: string | null;
    by_run: string;
  }
  interface Evaluation {
    seq: number;
    at: Time;
    point: string;
    policy: string;
    verdict: string;
    reason: string | null;
    context: unknown;
  }
  interface Incident {
    type: string;
    severity: string;
    message: string;
    context: unknown;
    actor: string;
    run: string | null;
    at: Time;
  }
  interface Approval extends ActorName {
    id: string;
    run: string;
    handler: string;
    principal: string;
    kind: string;
    reason: string;
    subject: unknown;
    requested_at: Time;
    deadline: Time | null;
  }
  interface Cause {
    kind: string;
    id: string;
    detail: string;
    at: Time | null;
  }

  interface ActorSummary extends ActorName {
    created_at: Time;
  }
  interface Actor extends ActorSummary {
    resident: boolean;
    fields: unknown;
    alarm: { due_at: Time | null; failures: number; error: Failure | null } | null;
    inbox: number;
    dead_letters: number;
    outbox: number;
    facts: number;
    intents: number;
    sockets: number;
  }
  interface StorageEntry {
    key: string;
    value?: unknown;
    base64?: string;
  }
  interface Fact {
    seq: number;
    kind: string;
    payload: unknown;
    at: Time;
  }
  interface Projection {
    kind: string;
    version: number;
    status: string;
    through: number;
    last_seq: number;
    error: Failure | null;
  }
  interface Row {
    identity: string;
    state: unknown;
  }
  interface DeadLetter {
    seq: number;
    sender: string | null;
    method: string;
    arguments: unknown;
    attempts: number;
    error: Failure;
    at: Time;
  }
  interface TopicDeadLetter {
    seq: number;
    subscription: string;
    payload: unknown;
    error: Failure;
    at: Time;
  }
  interface DeadAlarm extends ActorName {
    at: Time;
    failures: number;
    error: Failure | null;
  }
  interface Intent extends ActorName {
    id: number;
    trigger: string;
    stream: boolean;
    status: string;
    input: unknown;
    created_at: Time;
    due_at: Time | null;
    failures: number;
    error: Failure | null;
  }
  interface Socket {
    id: number;
    tags: string[];
    attachment: unknown;
    claims: unknown;
    opened_at: Time;
  }
  interface LogLine {
    seq: number;
    at: Time;
    stream: string;
    text: string;
  }

  interface Settings {
    kill_switch: string[];
    paused: string[];
    isolated: string[];
    halted: string[];
    require_approval: string[];
    budget_ceiling_usd: number | null;
    billing_period: string;
    max_parallel_runs: number | null;
    dark_launch: Record<string, number>;
    approval_timeout: string | null;
    retention: string | null;
  }
  interface Control {
    setting: string;
    target: string;
    sources: string[];
  }
  interface RetentionPreview {
    retention: string;
    cutoff: Time;
    runs: number;
    dead_runs: number;
    versions: number;
    truncated: boolean;
  }
  interface Spending {
    period_start: Time;
    spent_usd: number;
    budget_ceiling_usd: number | null;
    active_runs: number;
    held_runs: number;
    awaiting_runs: number;
    queued_runs: number;
  }
  interface Stat {
    at: Time;
    runs: number;
    failures: number;
    total_duration_ms: number;
    max_duration_ms: number;
    cost_usd: number;
  }
  interface Cost {
    name: string;
    cost_usd: number;
    usage: Usage;
  }
  interface Pool {
    name: string;
    slots: number;
    in_flight: number;
    waiting: number;
    healthy: boolean;
    utilisation: number | null;
  }
  interface Quota {
    quota: string;
    unit: string;
    used: number;
    allowed: number;
    resets_at: Time;
  }

  interface AuditEntry {
    seq: number;
    at: Time;
    principal: string;
    action: string;
    outcome: string;
    details: Record<string, unknown>;
    hash: string;
  }
  interface AuditHead {
    seq: number;
    hash: string;
    public_key: string;
  }
  interface AuditCheck {
    from: number;
    to: number;
    fault: string | null;
  }

  interface WorldRun extends ActorName {
    id: string;
    handler: string;
    status: string;
    tool_calls: number;
    current_tool: string | null;
    waiting_on: string[];
    incidents: number;
  }
  interface Edge {
    kind: string;
    from: string;
    to: string;
    label: string | null;
  }
  interface World {
    runs: WorldRun[];
    truncated: boolean;
    pools: Pool[];
    edges: Edge[];
  }

  interface ClusterNode {
    id: string;
    url: string | null;
    shards: number;
    leaving: boolean;
    started_at: Time;
    expires_at: Time | null;
  }
  interface Cluster {
    node: string;
    nodes: ClusterNode[];
    shards: (string | null)[];
  }
}
