package servers

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
)

// StartStandby starts a streaming standby of the server in another folder. It takes an installation with pg_basebackup.
func (p *Postgres) StartStandby(ctx context.Context, dir string) (*Postgres, error) {
	return StartPostgres(ctx, Options{Dir: dir, standbyOf: p})
}

// BackUp takes a base backup of the running server, in place of any earlier one.
func (p *Postgres) BackUp(ctx context.Context) error {
	if err := p.home.root.RemoveAll("backup"); err != nil {
		return err
	}
	return p.copyOf(ctx, p, "backup")
}

// Restore kills the server, and starts it from the backup, which that uses up.
func (p *Postgres) Restore(ctx context.Context) error {
	return p.restore(ctx, p.home.root)
}

// copyOf puts a base backup of a server in this one's home.
func (p *Postgres) copyOf(ctx context.Context, source *Postgres, name string, args ...string) error {
	c := p.home.command("pg_basebackup", append(args, "--pgdata="+p.home.path(name), "--checkpoint=fast", "--no-sync", "--no-manifest",
		"--host=127.0.0.1", "--port="+strconv.Itoa(source.folder.state.Ports["postgres"]), "--username="+account)...)
	// A running server has the node's lock, so the home takes that descriptor too.
	c.Env, c.LogFile, c.files = append(c.Env, "PGPASSWORD="+source.folder.state.Password), p.LogFile(), append(c.files, c.files...)
	tool, err := StartProcess(c)
	if err == nil {
		err = finish(ctx, tool)
	}
	if err != nil {
		return fmt.Errorf("back up Postgres: %w", err)
	}
	return nil
}

// BackUp stops the server for as long as it takes to copy its data, in place of any earlier copy.
func (c *ClickHouse) BackUp(ctx context.Context) error {
	backup := c.folder.path("backup")
	if err := errors.Join(c.Stop(), os.RemoveAll(backup)); err != nil {
		return err
	}
	return errors.Join(os.CopyFS(backup, os.DirFS(c.folder.path("data"))), c.start(ctx))
}

// Restore kills the server, and starts it from the backup, which that uses up.
func (c *ClickHouse) Restore(ctx context.Context) error {
	root, err := os.OpenRoot(c.folder.dir)
	if err != nil {
		return err
	}
	defer root.Close()
	return c.restore(ctx, root)
}

func (n *Node) restore(ctx context.Context, root *os.Root) error {
	if _, err := root.Stat("backup"); err != nil {
		return fmt.Errorf("restore %s: %w", n.name, err)
	}
	n.Kill()
	// The lock is free once the last of the server's processes has ended.
	lock, err := n.folder.lockNode(ctx, n.name)
	if err != nil {
		return err
	}
	if err := errors.Join(root.RemoveAll("data"), root.Rename("backup", "data"), lock.release()); err != nil {
		return fmt.Errorf("restore %s: %w", n.name, err)
	}
	return n.start(ctx)
}
