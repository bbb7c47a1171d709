// Gives `Storage` its SQL. The build adds this file to an app that mentions it, so that others carry none of it.

import { Storage } from "../storage.js";
import { SqlStorage } from "./sql.js";
import { transactionSync } from "./transaction.js";

Object.assign(Storage.prototype, { sql: new SqlStorage(), transactionSync });
