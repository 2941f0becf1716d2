#!/usr/bin/env node
import { runProgram } from "./program.js";

// The SDK's notice about future Node.js versions is for developers, and would fill an operator's screen.
process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";

runProgram(process.argv.slice(2));
