// Package app is what a person sets up and runs: configuration, jobs, schedules, secrets,
// addresses, and the ways to look at a vault.
//
// Its packages reach the engine only through sync. They may import every other part but cmd and dev.
package app
