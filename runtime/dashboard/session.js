// The token of this tab, and what it may do.
//
// The server decides. The dashboard asks here first only so that it offers nothing that would be refused, and so that
// polling does not fill the audit chain with denials.

const KEY = "torpor.token";

/** @type {Wire.Principal | null} */
let principal = null;

export const token = () => sessionStorage.getItem(KEY);

/** @param {string | null} value */
export function setToken(value) {
  principal = null;
  if (value === null) sessionStorage.removeItem(KEY);
  else sessionStorage.setItem(KEY, value);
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
 * @param {string} capability @param {{class?: string, name?: string, handler?: string, principal?: string}} [scope]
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

/** Whether the token has the capability for any part of its app. @param {string} capability */
export const maySomewhere = (capability) => isServerAdmin() || permits(capability).length > 0;

/** @param {string} capability */
const permits = (capability) => principal?.permits.filter((permit) => permit.capabilities.includes(capability)) ?? [];
