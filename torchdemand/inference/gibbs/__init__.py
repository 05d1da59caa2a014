"""The Gibbs engine: composable blocks that update a shared state, batched over chains."""
