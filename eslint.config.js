import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { rules: { eqeqeq: ["error", "smart"], "no-var": "error", "prefer-const": "error" } },
  { ignores: ["internal/gateway/console/**"], languageOptions: { globals: globals.node } },
  { files: ["internal/gateway/console/**", "integration/clients/console*"], languageOptions: { globals: globals.browser } },
  { files: ["adapters/sharedb/test/**"], languageOptions: { globals: globals.mocha } },
];
