// Refuses a step whose body changes a variable from outside it. A replay skips the body, and so would lose the change.

/** @import TS from "typescript" */

import { misuse, ofSdk } from "./program.mjs";
import { ts } from "./tools.mjs";

/** The methods by which the language's collections change themselves. */
const MUTATOR = /^(Array\.(push|pop|shift|unshift|splice|sort|reverse|fill)|(Map|Set)\.(set|add|delete|clear))$/;

/**
 * The expression without parentheses and type assertions.
 * @param {TS.Node} node
 * @returns {TS.Node}
 */
function unwrapped(node) {
  const isWrapper =
    ts.isParenthesizedExpression(node) ||
    ts.isNonNullExpression(node) ||
    ts.isAssertionExpression(node) ||
    ts.isSatisfiesExpression(node);
  return isWrapper ? unwrapped(node.expression) : node;
}

/**
 * The function that an expression is or names, where that can be told from the source.
 * @param {TS.TypeChecker} checker
 * @param {TS.Node} expression
 * @returns {TS.Node | undefined}
 */
function functionOf(checker, expression) {
  const node = unwrapped(expression);
  if (ts.isFunctionLike(node)) return node;
  let symbol = checker.getSymbolAtLocation(node);
  if (symbol && symbol.flags & ts.SymbolFlags.Alias) symbol = checker.getAliasedSymbol(symbol);
  const declaration = symbol?.valueDeclaration;
  if (!declaration || !ts.isVariableDeclaration(declaration)) {
    return ts.isFunctionLike(declaration) ? declaration : undefined;
  }
  const value = declaration.initializer && unwrapped(declaration.initializer);
  return ts.isFunctionLike(value) ? value : undefined;
}

/**
 * What this node assigns to, deletes or changes in place.
 * @param {TS.TypeChecker} checker
 * @param {TS.Node} node
 * @returns {TS.Node | undefined}
 */
function targetOf(checker, node) {
  if (ts.isBinaryExpression(node)) {
    const { kind } = node.operatorToken;
    return kind >= ts.SyntaxKind.FirstAssignment && kind <= ts.SyntaxKind.LastAssignment ? node.left : undefined;
  }
  if (ts.isPrefixUnaryExpression(node) || ts.isPostfixUnaryExpression(node)) {
    const counts = node.operator === ts.SyntaxKind.PlusPlusToken || node.operator === ts.SyntaxKind.MinusMinusToken;
    return counts ? node.operand : undefined;
  }
  if (ts.isForOfStatement(node) || ts.isForInStatement(node)) return node.initializer;
  if (ts.isDeleteExpression(node)) return node.expression;
  if (ts.isCallExpression(node) && ts.isPropertyAccessExpression(node.expression)) {
    const method = checker.getSymbolAtLocation(node.expression);
    if (method && MUTATOR.test(checker.getFullyQualifiedName(method))) return node.expression.expression;
  }
  return undefined;
}

/**
 * The variables that a target changes: `a` for `a.b[c]`, and each of those in a pattern such as `[a, { b }]`.
 * @param {TS.TypeChecker} checker
 * @param {TS.Node} target
 * @returns {(TS.Symbol | undefined)[]}
 */
function variablesOf(checker, target) {
  const node = unwrapped(target);
  if (ts.isIdentifier(node)) return [checker.getSymbolAtLocation(node)];
  if (ts.isShorthandPropertyAssignment(node)) return [checker.getShorthandAssignmentValueSymbol(node)];
  if (ts.isPropertyAssignment(node)) return variablesOf(checker, node.initializer);
  if (ts.isArrayLiteralExpression(node)) return node.elements.flatMap((part) => partsOf(checker, part));
  if (ts.isObjectLiteralExpression(node)) return node.properties.flatMap((part) => partsOf(checker, part));
  if (ts.isPropertyAccessExpression(node) || ts.isElementAccessExpression(node)) {
    return variablesOf(checker, node.expression);
  }
  return [];
}

/**
 * The variables in one part of a pattern.
 * @param {TS.TypeChecker} checker
 * @param {TS.Node} part
 */
function partsOf(checker, part) {
  return variablesOf(checker, ts.isSpreadElement(part) || ts.isSpreadAssignment(part) ? part.expression : part);
}

/**
 * @param {TS.TypeChecker} checker
 * @param {TS.Node} body
 */
function checkBody(checker, body) {
  /** @param {TS.Node} node */
  const visit = (node) => {
    let target = targetOf(checker, node);
    // `[...items].sort()` changes a new array, and is no pattern.
    if (target && ts.isCallExpression(node) && ts.isArrayLiteralExpression(unwrapped(target))) target = undefined;
    for (const variable of target ? variablesOf(checker, target) : []) {
      const isOwn = variable?.declarations?.some((place) => ts.findAncestor(place, (outer) => outer === body));
      if (variable && !isOwn) {
        const remedy = "return the value from the step, and make the change after it";
        throw misuse(node, `this step changes \`${variable.name}\`, but a replay skips its body; ${remedy}`);
      }
    }
    ts.forEachChild(node, visit);
  };
  ts.forEachChild(body, visit);
}

/**
 * @param {TS.TypeChecker} checker
 * @param {TS.Node} node A source file, or a part of one.
 */
export function checkStepBodies(checker, node) {
  if (ts.isCallExpression(node) && node.arguments[1]) {
    const callee = ofSdk(checker, checker.getSymbolAtLocation(node.expression));
    const body = callee?.name === "step" && functionOf(checker, node.arguments[1]);
    if (body) checkBody(checker, body);
  }
  ts.forEachChild(node, (child) => checkStepBodies(checker, child));
}
