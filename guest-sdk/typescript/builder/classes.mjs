// Describes a class that is marked `@actor`, and says in plain words what is wrong with it.

/** @import TS from "typescript" */
/** @import { Given, Handler, Shape } from "../src/registry.js" */

import { flagsOf, inputPlaceOf, markOf } from "./marks.mjs";
import { docsOf, misuse, ofSdk } from "./program.mjs";
import { SchemaWriter, schemaOf } from "./schemas.mjs";
import { ts } from "./tools.mjs";

/**
 * @typedef {object} Role
 * @property {Record<string, Given>} givens What it can take beside arguments, by the name of the type.
 * @property {string} [event] The event that it handles.
 * @property {boolean} [argumentless]
 * @property {string | undefined} [declaredAt] Where a Standard Schema declares its arguments.
 */

/** @type {Role} */
const METHOD = { givens: { Context: "context" } };
/** @type {Role} */
const FUNCTION = { givens: { ToolContext: "context" } };
/** @type {Role["givens"]} */
const SOCKET = { ...METHOD.givens, Socket: "socket" };

/** @type {Record<string, Role | undefined>} */
const INSTANCE_ROLES = {
  method: METHOD,
  tool: METHOD,
  alarm: { ...METHOD, event: "alarm", argumentless: true },
  onOpen: { givens: SOCKET, event: "open" },
  onMessage: { givens: { ...SOCKET, Frame: "frame" }, event: "message", argumentless: true },
  onClose: { givens: { ...SOCKET, Closed: "closed" }, event: "close", argumentless: true },
};

/** @type {Record<string, Role | undefined>} */
const STATIC_ROLES = { runner: { givens: { Run: "context" } }, tool: FUNCTION, step: FUNCTION };

const GIVEN_TYPES = ["Context", "Run", "ToolContext", "Scope", "Turn", "Socket", "Frame", "Web"];

/**
 * @param {string} name
 * @param {TS.Node} at
 */
function kebabCase(name, at) {
  const words = name.replace(/([a-z\d])([A-Z])|([A-Z])([A-Z][a-z])/g, "$1$3_$2$4").split("_");
  const kebab = words.filter(Boolean).join("-").toLowerCase();
  if (/^[a-z\d-]{1,64}$/.test(kebab)) return kebab;
  throw misuse(at, `\`${name}\` cannot be a name on the wire; use up to 64 ASCII letters and digits`);
}

/**
 * @param {TS.TypeChecker} checker
 * @param {TS.Symbol} parameter
 * @param {number} index
 * @param {Role} role
 * @returns {Handler["parameters"][number]}
 */
function readParameter(checker, parameter, index, role) {
  const node = /** @type {TS.ParameterDeclaration} */ (parameter.valueDeclaration);
  const typeName = ofSdk(checker, checker.getTypeOfSymbol(parameter).symbol)?.name ?? "";
  const given = role.givens[typeName];
  if (given === "context" && index > 0) throw misuse(node, `make the \`${typeName}\` the first parameter`);
  if (given) return { given };
  const choices = Object.keys(role.givens).join(", ");
  if (role.argumentless) throw misuse(node, `this handler has no arguments, and can take only: ${choices}`);
  if (GIVEN_TYPES.includes(typeName)) {
    throw misuse(node, `this cannot take a \`${typeName}\`; change its decorator, or take: ${choices}`);
  }
  if ((!ts.isIdentifier(node.name) && !role.declaredAt) || node.dotDotDotToken) {
    throw misuse(node, "give this argument a plain name: callers pass it by that name");
  }
  return { argument: parameter.name };
}

/**
 * @param {TS.TypeChecker} checker
 * @param {TS.Symbol} method
 * @param {TS.Node} at
 * @param {Role} role
 * @returns {Handler}
 */
function readHandler(checker, method, at, role) {
  const [signature, overload] = checker.getTypeOfSymbol(method).getCallSignatures();
  if (!signature || overload) throw misuse(at, "callers need one signature; merge the overloads");
  const parameters = signature.parameters.map((one, index) => readParameter(checker, one, index, role));
  const writer = new SchemaWriter(checker);
  const args = signature.parameters.filter((_, at) => "argument" in (parameters[at] ?? {}));
  const { declaredAt } = role;
  if (declaredAt && args.length > 1) {
    throw misuse(at, "with `input`, the arguments come as one object; take one parameter, beside any context");
  }
  const input = writer.members(declaredAt ? [] : args);
  // A URL often has parameters that are not the handler's.
  if (!role.event) input.additionalProperties = false;
  const result = checker.getAwaitedType(signature.getReturnType()) ?? signature.getReturnType();
  return {
    key: method.name,
    description: docsOf(checker, method),
    parameters,
    ...(declaredAt && { declaredAt }),
    input: writer.root(input),
    output: schemaOf(checker, result, at, `${method.name}()`),
  };
}

/**
 * @param {TS.TypeChecker} checker
 * @param {Shape} shape
 * @param {TS.Symbol} method
 * @param {boolean} isStatic
 */
function addMethod(checker, shape, method, isStatic) {
  const declarations = method.declarations?.filter(ts.isMethodDeclaration) ?? [];
  const node = declarations.at(-1);
  if (!node) return;
  const mark = markOf(checker, node);
  const isHidden = ts.getCombinedModifierFlags(node) & ts.ModifierFlags.NonPublicAccessibilityModifier;
  if (!mark && (isStatic || isHidden || !ts.isIdentifier(node.name))) return;
  if (!ts.isIdentifier(node.name)) throw misuse(node.name, "a handler needs a plain name, without `#`");
  const role = mark ? (isStatic ? STATIC_ROLES : INSTANCE_ROLES)[mark.name] : METHOD;
  if (!role) {
    const advice = isStatic
      ? "is a turn of the actor, so remove `static`"
      : "does not hold its actor, so make it `static`; reach the actor through a client";
    throw misuse(node.name, `a method marked @${mark?.name} ${advice}`);
  }
  const { inbox = false, ...flags } = flagsOf(mark);
  const declaredAt = inputPlaceOf(mark);
  if (inbox && declaredAt) throw misuse(node.name, "a run that drains the inbox has no arguments; remove `input`");
  const handler = readHandler(checker, method, node.name, {
    ...role,
    declaredAt,
    ...(inbox && { argumentless: true }),
  });
  const name = role.event ?? kebabCase(method.name, node.name);
  const sections = role.event ? [shape.events] : isStatic ? [] : [shape.methods];
  if (mark?.name === "runner") sections.push(shape.runs);
  if (mark?.name === "tool") sections.push(shape.tools);
  if (mark?.name === "step") sections.push(shape.steps);
  // Tools and steps come through one export, and a tool with a method's name is that method.
  const rivals = role === FUNCTION ? [shape.tools, shape.steps, shape.methods] : sections;
  if (rivals.some((section) => Object.hasOwn(section, name))) {
    const clash = role.event ? "handles the same event; keep one" : `is \`${name}\` on the wire; rename one`;
    throw misuse(node.name, `another method ${clash}`);
  }
  if (inbox && shape.inbox) throw misuse(node.name, "an actor has one inbox, so only one run can drain it");
  if (inbox) shape.inbox = name;
  for (const section of sections) section[name] = { ...handler, ...flags };
}

/**
 * A stored actor may lack any field, which then has its initial value.
 * @param {TS.TypeChecker} checker
 * @param {TS.Symbol[]} members
 */
function fieldsOf(checker, members) {
  const fields = members.filter(({ flags, name }) => flags & ts.SymbolFlags.Property && !name.startsWith("#"));
  const writer = new SchemaWriter(checker);
  const { required: _, ...schema } = writer.members(fields);
  return writer.root(schema);
}

/**
 * @param {TS.TypeChecker} checker
 * @param {TS.ClassLikeDeclaration} node
 * @returns {Shape}
 */
export function readClass(checker, node) {
  const symbol = node.name && checker.getSymbolAtLocation(node.name);
  if (!node.name || !symbol || !ts.isSourceFile(node.parent)) {
    throw misuse(node, "an actor must be a class with a name, at the top of its module");
  }
  if (node.typeParameters) throw misuse(node.name, "an actor cannot be generic; name the types");
  const members = checker.getDeclaredTypeOfSymbol(symbol).getProperties();
  /** @type {Shape} */
  const shape = {
    name: kebabCase(symbol.name, node.name),
    fields: fieldsOf(checker, members),
    methods: {},
    runs: {},
    tools: {},
    steps: {},
    events: {},
    inbox: null,
  };
  for (const member of members) addMethod(checker, shape, member, false);
  for (const member of checker.getTypeOfSymbol(symbol).getProperties()) addMethod(checker, shape, member, true);
  const { methods, runs, tools, steps, events } = shape;
  if (Object.keys({ ...methods, ...runs, ...tools, ...steps, ...events }).length === 0) {
    throw misuse(node.name, "this actor has nothing to call; give it a public method");
  }
  return shape;
}
