from datalogd_inbox import InboxFactory

inbox = InboxFactory()
