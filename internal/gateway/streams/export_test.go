package streams

// MaxDepth is the bound on a chain of forks.
const MaxDepth = maxDepth

// ForgedFork returns the patches of a fork that claims the first bytes of a
// source without the source's consent.
func ForgedFork(source string, birth, bytes uint64) [][]byte {
	create := record{kind: kindCreate, settings: settings{contentType: "text/plain", source: life{source, birth}}}
	activate := record{kind: kindActivate, point: Offset{1, bytes}}
	return [][]byte{create.encode(), activate.encode()}
}
