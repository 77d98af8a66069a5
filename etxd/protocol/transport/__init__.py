"""Between datagrams and messages: screening, authentication, acknowledged unicast."""
