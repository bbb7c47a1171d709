// The token of this tab, and what it may do.
//
// The server decides. The dashboard asks here first only so that it offers nothing that would be refused, and so that
// polling does not fill the audit chain with denials.

const KEY = "torpor.token";

/** @type {Wire.Principal | null} */
let principal = null;
let session = new AbortController();
/** @type {(wasRefused: boolean) => void} */
let signOutListener = () => {};

export const token = () => sessionStorage.getItem(KEY);

/** Aborts when the present session ends, and with it each request that was made for that session. */
export const sessionSignal = () => session.signal;

/** @param {string} value */
export function setToken(value) {
  principal = null;
  sessionStorage.setItem(KEY, value);
}

/** @param {(wasRefused: boolean) => void} listener */
export function onSignOut(listener) {
  signOutListener = listener;
}

/**
 * Forgets the token at once, without a word to the server, which may not be answering.
 * @param {boolean} wasRefused Whether the server turned the token down.
 */
export function signOut(wasRefused) {
  principal = null;
  sessionStorage.removeItem(KEY);
  session.abort();
  session = new AbortController();
  signOutListener(wasRefused);
}

/** @param {Wire.Principal} known */
export function setPrincipal(known) {
  principal = known;
}

export const isServerAdmin = () => principal?.app === null;

/** What a role with `own_runs` has only for the runs that act for its holder. */
const ON_RUNS = ["runs.read", "runs.signal", "runs.manage", "jobs.read", "approvals.decide"];

/**
 * For each part that the scope leaves out, the token must have the capability for all that there are.
 * @param {Wire.Capability} capability @param {{class?: string, name?: string, handler?: string, principal?: string}} [scope]
 */
export function may(capability, scope = {}) {
  const needsOwnership = ON_RUNS.includes(capability) && scope.principal !== principal?.principal;
  return (
    isServerAdmin() ||
    permits(capability).some(
      (permit) =>
        [null, scope.class].includes(permit.class) &&
        [null, scope.name].includes(permit.actor) &&
        [null, scope.handler].includes(permit.handler) &&
        !(permit.own_runs && needsOwnership),
    )
  );
}

/** Whether the token has the capability for any part of its app. @param {Wire.Capability} capability */
export const maySomewhere = (capability) => isServerAdmin() || permits(capability).length > 0;

/** @param {Wire.Capability} capability */
const permits = (capability) => principal?.permits.filter((permit) => permit.capabilities.includes(capability)) ?? [];
