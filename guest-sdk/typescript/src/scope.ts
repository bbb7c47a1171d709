// What all guest code can reach.

import { Raised } from "./error.js";
import * as host from "./host.js";
import { encode, parse } from "./json.js";
import { bytes, text } from "./lower.js";
import { checkVariables } from "./platform/variables.js";
import { type ActorClass, classOf } from "./registry.js";
import {
  type Client,
  clientOf,
  Remote,
  type Sender,
  type SendOptions,
  type Starter,
  type StartOptions,
} from "./remote.js";
import { RunHandle } from "./run/handle.js";
import { checked } from "./schema.js";
import { Topic, type TopicMessage } from "./topic.js";
import type { IntentId } from "./trigger.js";

/** An actor of this app. */
export interface Address {
  class: string;
  name: string;
}

/** The host's account of the work in hand. Which members it has depends on the work. */
interface Info extends Address {
  app: string;
  version: number;
  user?: string | null;
  caller?: Address | null;
  sender?: string | null;
  message_id?: string | null;
  attempt?: number | null;
  topic?: TopicMessage | null;
  run: string;
  key: string;
  intent: IntentId & { mode: string };
  claims?: unknown;
  client_address: string;
}

/** What all of an app's code has in common, its HTTP handler's included. */
export abstract class AppScope {
  #info: Info | undefined;

  constructor() {
    checkVariables();
  }

  protected get info(): Info {
    this.#info ??= parse(host.context.info()) as Info;
    return this.#info;
  }

  protected get calls(): typeof host.actors {
    return host.actors;
  }

  /** The app's name. */
  get app(): string {
    return this.info.app;
  }

  /** The version of the app that is running. */
  get version(): number {
    return this.info.version;
  }

  /** One of the manifest's `[vars]`. */
  var(name: string): string {
    const value = host.context.variable(text(name));
    if (value !== null) return value;
    const remedy = "add it under [vars] in torpor.toml";
    throw new Raised("not_found", `there is no variable \`${name}\`; ${remedy}`);
  }

  /**
   * What stands for a secret in a request's headers or URL. The host fills it in on the way out.
   *
   * The class must list it under `secrets`, and it must be bound to the request's host.
   */
  secret(name: string): string {
    return `__torpor_secret_${name}__`;
  }

  /**
   * A client whose methods call another actor and wait: `ctx.actor(Counter, "a").increment()`.
   *
   * The callee commits by itself. From a turn, a rollback does not undo the call and a retry repeats
   * it. From a run, it takes effect exactly once.
   */
  actor<A extends object>(type: ActorClass<A>, name: string): Client<A> {
    const known = classOf(type);
    const remote = this.remote(known.name, name);
    return clientOf(known.methods, (method, args, output) =>
      checked(output, remote.call(method, args), `the result of \`${method}\``),
    );
  }

  /** A client whose methods send a message, which a turn does once it commits: `ctx.send(Counter, "a").increment()`. */
  send<A extends object>(type: ActorClass<A>, name: string, options?: SendOptions): Sender<A> {
    const known = classOf(type);
    const remote = this.remote(known.name, name);
    return clientOf(known.methods, (method, args) => remote.send(method, args, options));
  }

  /**
   * A client whose methods start a run of an actor: `ctx.spawn(Worker, "a").steps(3)`.
   *
   * From a turn, the run starts once the turn commits. From a run, it is a child.
   */
  spawn<C extends ActorClass>(type: C, name: string, options?: StartOptions): Starter<C> {
    const known = classOf(type);
    const remote = this.remote(known.name, name);
    return clientOf(
      known.runs,
      (handler, input, output) => new RunHandle(remote.start(handler, input, options).id, output),
    );
  }

  /** An actor whose class is in another component, perhaps in another language. */
  remote(className: string, name: string): Remote {
    return new Remote({ className: text(className), name: text(name) }, this.calls);
  }

  /** Any run of this app, by its id. */
  run<T = unknown>(id: string): RunHandle<T> {
    return new RunHandle(text(id));
  }

  /** A topic of this app. */
  topic(name: string): Topic {
    return new Topic(text(name));
  }

  /**
   * Durably stores bulk bytes in the app's artifact store, and returns their digest.
   *
   * A rollback does not undo it. A run does it within a step, and a commit cannot.
   */
  putArtifact(content: Uint8Array): string {
    return host.artifacts.put(bytes(content));
  }

  /** The artifact with that digest. */
  artifact(digest: string): Uint8Array | undefined {
    return host.artifacts.get(text(digest)) ?? undefined;
  }

  /** Calls a function of the embedding program, which the class must list under `functions`. A run does that within a step. */
  callHost<R = unknown>(name: string, argument?: unknown): R {
    return parse(host.context.callHost(text(name), encode(argument)));
  }
}

/** What a turn, a run, a tool, a trigger and a stream have in common: each is an actor's. */
export abstract class Scope extends AppScope {
  /** The id of the end user for whom this work is done. The host vouches for it. */
  get userId(): string | undefined {
    return this.info.user ?? undefined;
  }

  /** This actor's class. */
  get class(): string {
    return this.info.class;
  }

  /** This actor's name. */
  get name(): string {
    return this.info.name;
  }
}
